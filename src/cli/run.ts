import { parseArgs } from 'node:util'
import { VERSION } from '../server/package.js'
import { messageOf } from '../server/util/message-of.js'
import type { Command } from './command.js'
import { loadEnvFile } from './env-file.js'

// Loaded when asked for: the server's code takes a second, and most commands only call a host.
const host = () => import('./host-commands.js')
const store = () => import('./store-commands.js')
const encryption = () => import('./encryption-commands.js')
const operator = () => import('./operator-commands.js')
const transfer = () => import('./transfer-commands.js')
const hostedHomes = () => import('./hosted-home-commands.js')
const steward = () => import('./steward-commands.js')

const GROUPS = ['db', 'home']
const COMMANDS = new Map<string, () => Promise<Command>>(
  Object.entries({
    dev: async () => (await import('./dev-command.js')).dev,
    init: async () => (await import('./init-command.js')).init,
    serve: async () => (await host()).serve,
    doctor: async () => (await host()).doctor,
    backup: async () => (await store()).backup,
    'db restore': async () => (await store()).restoreDatabase,
    'db migrate': async () => (await store()).migrateDatabase,
    'db copy': async () => (await store()).copyDatabase,
    'db scrub': async () => (await store()).scrubDatabase,
    encrypt: async () => (await encryption()).encrypt,
    'rotate-key': async () => (await encryption()).rotateKey,
    'forget-key': async () => (await encryption()).forgetLostKey,
    usage: async () => (await operator()).usage,
    quota: async () => (await operator()).quota,
    takedown: async () => (await operator()).takedown,
    restore: async () => (await operator()).restore,
    'home list': async () => (await hostedHomes()).listHomes,
    'home takedown': async () => (await hostedHomes()).takeDownHome,
    'home lift': async () => (await hostedHomes()).liftTakedown,
    'home erase': async () => (await hostedHomes()).eraseHome,
    export: async () => (await transfer()).exportRepo,
    import: async () => (await transfer()).importRepo,
    migrate: async () => (await transfer()).migrate,
    'home mine': async () => (await steward()).findHomes,
    'home export': async () => (await steward()).exportHome,
    'home add-key': async () => (await steward()).addRotationKey,
    'home recover': async () => (await steward()).recoverHome,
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

The commands from usage to home erase call the PDS on this machine, or the one at --service.
Those from export on ask for passwords, or take PDS_PASSWORD and NEW_PDS_PASSWORD.
Those from home mine on take --plc <url> for a PLC directory other than the public one.`
}

function envFileIn(args: string[]): string | undefined {
  const options = { 'env-file': { type: 'string' } } as const
  const path = parseArgs({ args, options, strict: false }).values['env-file']
  return typeof path === 'string' ? path : undefined
}

async function main(argv: string[]): Promise<void> {
  if (argv[0] === '--version') return console.log(VERSION)
  if (argv.length === 0 || argv[0] === 'help' || argv.includes('--help') || argv.includes('-h'))
    return console.log(await help())
  const name = argv.slice(0, GROUPS.includes(argv[0]!) ? 2 : 1).join(' ')
  const load = COMMANDS.get(name)
  if (!load) throw new Error(`There is no command "${name}". Try pear-pds --help`)
  const envFile = envFileIn(argv)
  if (envFile !== undefined && name === 'init')
    throw new Error('init reads no settings. Name the file to write with --out')
  // The PDS's logger reads its settings as it is imported. The output of other commands is no place for its log.
  if (envFile && name === 'serve') loadEnvFile(envFile)
  const command = await load()
  const { positionals, values } = parseArgs({
    args: argv.slice(name.split(' ').length),
    allowPositionals: true,
    options: Object.fromEntries(command.flags.map((flag) => [flag, { type: 'string' } as const])),
  })
  if (positionals.length < command.arity[0] || positionals.length > command.arity[1]) {
    throw new Error(`Usage: pear-pds ${name} ${command.usage}`)
  }
  if (envFile && name !== 'serve') loadEnvFile(envFile)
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
