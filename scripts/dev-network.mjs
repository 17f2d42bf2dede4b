// `npm start`: the network of `pear-pds dev`, with demo data and the example apps.
import { existsSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import {
  DEV_PORT,
  describeNetwork,
  startDevNetwork,
  untilStopped,
} from '../dist/src/cli/dev-network.js'
import { NOTES, addDemoData, addDemoList } from './demo-data.mjs'
import { serveExample } from './serve-example.mjs'

const directory = resolve(process.env.DEV_DIRECTORY ?? '.pear-dev')
const port = Number(process.env.DEV_PORT ?? DEV_PORT)

function explain(error) {
  if (error.code !== 'EADDRINUSE') throw error
  console.error(
    `Port ${error.port} is taken. Stop what uses it, or set DEV_PORT and a new DEV_DIRECTORY.`,
  )
  process.exit(1)
}

const network = await startDevNetwork(directory, port).catch(explain)
const { hosts, accounts, plcUrl } = network
const homeHost = hosts.one.url
const lists = await serveExample('lists', port + 4, { plcUrl, homeHost }).catch(explain)
const trips = await serveExample('trips', port + 5, { plcUrl, homeHost }).catch(explain)

const seeded = join(directory, 'seeded')
if (!existsSync(seeded)) {
  await addDemoData(accounts)
  await addDemoList(accounts)
  writeFileSync(seeded, '')
}

console.log(`${describeNetwork(network, directory)}
Lists app  ${lists.url}
Trips app  ${trips.url}

The notes that ${accounts.bob.handle} can read:

curl '${hosts.one.url}/xrpc/network.habitat.repo.listRecords?collection=${NOTES}' -H 'Authorization: Bearer ${accounts.bob.agent.session.accessJwt}'
`)

await untilStopped()
for (const app of [lists, trips]) app.close()
await network.close()
process.exit(0)
