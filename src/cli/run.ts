import { parseArgs } from 'node:util'
import { messageOf } from '../server/util/message-of.js'
import { VERSION } from '../server/package.js'
import type { Command } from './command.js'
import { loadEnvFile } from './env-file.js'

// Loaded when asked for: the server's code takes a second, and most commands only call a host.
const host = () => import('./host-commands.js')
const store = () => import('./store-commands.js')
const encryption = () => import('./encryption-commands.js')
const operator = () => import('./operator-commands.js')
const transfer = () => import('./transfer-commands.js')

const COMMANDS = new Map<string, () => Promise<Command>>(
  Object.entries({
    serve: async () => (await host()).serve,
    doctor: async () => (await host()).doctor,
    backup: async () => (await store()).backup,
    'db restore': async () => (await store()).restoreDatabase,
    'db copy': async () => (await store()).copyDatabase,
    'db scrub': async () => (await store()).scrubDatabase,
    encrypt: async () => (await encryption()).encrypt,
    'rotate-key': async () => (await encryption()).rotateKey,
    usage: async () => (await operator()).usage,
    quota: async () => (await operator()).quota,
    takedown: async () => (await operator()).takedown,
    restore: async () => (await operator()).restore,
    export: async () => (await transfer()).exportRepo,
    import: async () => (await transfer()).importRepo,
    migrate: async () => (await transfer()).migrate,
  }),
)

async function help(): Promise<string> {
  const lines: string[] = []
  for (const [name, load] of COMMANDS) {
    const { usage, summary } = await load()
    lines.push(`  ${name} ${usage}`.trimEnd(), `      ${summary}`)
  }
  return `Usage: pear-pds <command> [--env-file pds.env]

${lines.join('\n')}

usage, quota, takedown and restore call the PDS on this machine, or the one at --service.
export, import and migrate ask for passwords, or take PDS_PASSWORD and NEW_PDS_PASSWORD.`
}

async function main(argv: string[]): Promise<void> {
  if (argv[0] === '--version') return console.log(VERSION)
  if (argv.length === 0 || argv[0] === 'help' || argv.includes('--help') || argv.includes('-h'))
    return console.log(await help())
  const name = argv.slice(0, argv[0] === 'db' ? 2 : 1).join(' ')
  const command = await COMMANDS.get(name)?.()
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

/** Runs a command line, and resolves to its exit code. */
export function run(argv: string[]): Promise<number> {
  return main(argv).then(
    () => 0,
    (error) => {
      console.error(`pear-pds: ${messageOf(error)}`)
      return 1
    },
  )
}
