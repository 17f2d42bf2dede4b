import { parseArgs } from 'node:util'
import { messageOf } from '../server/errors.js'
import { VERSION } from '../server/package.js'
import type { Command } from './command.js'
import { loadEnvFile } from './env-file.js'
import { doctor, serve } from './host-commands.js'
import { quota, restore, takedown, usage } from './operator-commands.js'
import { backup, copyDatabase, restoreDatabase, scrubDatabase } from './store-commands.js'
import { exportRepo, importRepo, migrate } from './transfer-commands.js'

const COMMANDS = new Map<string, Command>(
  Object.entries({
    serve,
    doctor,
    backup,
    'db restore': restoreDatabase,
    'db copy': copyDatabase,
    'db scrub': scrubDatabase,
    usage,
    quota,
    takedown,
    restore,
    export: exportRepo,
    import: importRepo,
    migrate,
  }),
)

const HELP = `Usage: pear-pds <command> [--env-file pds.env]

${[...COMMANDS].map(([name, command]) => `  ${`${name} ${command.usage}`.trim()}\n      ${command.summary}`).join('\n')}

usage, quota, takedown and restore call the PDS on this machine, or the one at --service.
export, import and migrate ask for passwords, or take PDS_PASSWORD and NEW_PDS_PASSWORD.`

async function main(argv: string[]): Promise<void> {
  if (argv[0] === '--version') return console.log(VERSION)
  if (argv.length === 0 || argv[0] === 'help' || argv.includes('--help') || argv.includes('-h'))
    return console.log(HELP)
  const name = argv.slice(0, argv[0] === 'db' ? 2 : 1).join(' ')
  const command = COMMANDS.get(name)
  if (!command) throw new Error(`There is no command "${name}". Try pear-pds --help`)
  const { positionals, values } = parseArgs({
    args: argv.slice(name.split(' ').length),
    allowPositionals: true,
    options: Object.fromEntries(command.flags.map((flag) => [flag, { type: 'string' } as const])),
  })
  if (positionals.length < command.arity[0] || positionals.length > command.arity[1]) {
    throw new Error(`Usage: pear-pds ${name} ${command.usage}`)
  }
  if (values['env-file']) loadEnvFile(values['env-file'])
  await command.run(positionals, values)
}

const exitCode = await main(process.argv.slice(2)).then(
  () => 0,
  (error) => {
    console.error(`pear-pds: ${messageOf(error)}`)
    return 1
  },
)
// The PDS leaves timers behind. Piped output is written out first.
process.stdout.write('', () => process.exit(exitCode))
