// `npm start`: a PLC directory, two hosts with Pear and a stock one, all on loopback. The first makes homes.
import { once } from 'node:events'
import { existsSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { startNetwork } from 'pear-pds/testing'
import { NOTES, addDemoData, addDemoList } from './demo-data.mjs'
import { serveLists } from './serve-lists.mjs'

const directory = resolve(process.env.DEV_DIRECTORY ?? '.pear-dev')
// DID documents name their host's port, so a folder must keep the ports that it started with.
const port = Number(process.env.DEV_PORT ?? 2582)

function explain(error) {
  if (error.code !== 'EADDRINUSE') throw error
  console.error(
    `Port ${error.port} is taken. Stop what uses it, or set DEV_PORT and a new DEV_DIRECTORY.`,
  )
  process.exit(1)
}

// As in production, so that a developer meets the limits before their users do.
const env = { PDS_RATE_LIMITS_ENABLED: 'true' }

console.error('Starting three hosts.')
const network = await startNetwork({
  directory,
  plcPort: port,
  homeHost: 'one',
  hosts: {
    one: { port: port + 1, env, accounts: ['alice', 'bob'] },
    two: { port: port + 2, env, accounts: ['carol'] },
    stock: { port: port + 3, env, accounts: ['dave', 'erin'], pear: false },
  },
}).catch(explain)
const { hosts, accounts, plcUrl } = network
const homeHost = hosts.one.url
const lists = await serveLists(port + 4, { plcUrl, handleResolver: homeHost, homeHost }).catch(
  explain,
)

const seeded = join(directory, 'seeded')
if (!existsSync(seeded)) {
  await addDemoData(accounts)
  await addDemoList(accounts)
  writeFileSync(seeded, '')
}

const logins = Object.values(accounts).map(
  ({ handle, password, host }) =>
    `  ${handle.padEnd(17)}${password.padEnd(16)}${host.url}${host.pear ? '' : '  (no Pear)'}`,
)
console.log(`
Pear is running. Its data is in ${directory}; Ctrl-C stops it. Rate limits are on.

Console    ${hosts.one.url}/pear
Lists app  ${lists.url}
homeHost   ${homeHost}

${logins.join('\n')}

The notes that ${accounts.bob.handle} can read:

curl '${hosts.one.url}/xrpc/network.habitat.repo.listRecords?collection=${NOTES}' -H 'Authorization: Bearer ${accounts.bob.agent.session.accessJwt}'
`)

// Ctrl-C reaches this process more than once: from the terminal, and from each parent.
const ignore = () => {}
process.on('SIGINT', ignore).on('SIGTERM', ignore)
await Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')])
lists.close()
await network.close()
process.exit(0)
