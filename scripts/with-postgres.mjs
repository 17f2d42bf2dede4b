// Runs a command with PEAR_DATABASE_URL set to a PostgreSQL server that lives as long as it does.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { startPostgres } from '../test/support/postgres.mjs'

const [command, ...args] = process.argv.slice(2)
const postgres = await startPostgres()
const child = spawn(command, args, {
  stdio: 'inherit',
  env: { ...process.env, PEAR_DATABASE_URL: postgres.url },
})
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => child.kill(signal))
const [code] = await once(child, 'exit').finally(() => postgres.close())
process.exit(code ?? 1)
