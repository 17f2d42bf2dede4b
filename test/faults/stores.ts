import { startNetwork } from 'pear-pds/testing'
import { onTestFinished } from 'vitest'

export const SEED = Number(process.env.SEED ?? 1)

/** Each test runs on both. `npm run test:faults` starts the server. */
export const STORES = [
  ['SQLite', ''],
  ['PostgreSQL', process.env.PEAR_DATABASE_URL],
].filter(([, url]) => url !== undefined)

/** A host with accounts, stopped, for other processes to serve. */
export async function stoppedHost(databaseUrl, env = {}) {
  const network = await startNetwork({
    hosts: {
      main: {
        accounts: ['alice', 'bob', 'carol'],
        pear: { databaseUrl },
        env: { PEAR_DATABASE_URL: databaseUrl, ...env },
      },
    },
  })
  onTestFinished(() => network.close())
  for (const { pear } of Object.values(network.accounts)) await pear.hasPear()
  await network.hosts.main.stop()
  return { host: network.hosts.main, ...network.accounts }
}
