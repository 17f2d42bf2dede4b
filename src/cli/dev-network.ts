// A PLC directory, two hosts with Pear and a stock one, all on loopback. The first makes homes.
import { once } from 'node:events'
import type { HostOptions, TestNetwork } from '../testing/index.js'

export const DEV_PORT = 2582
const PEERS = ['@atproto/pds', '@atproto/api', '@did-plc/server']

type DevNetwork = TestNetwork<Record<'one' | 'two' | 'stock', HostOptions & { accounts: string[] }>>

/** DID documents name their host's port, so a folder must keep the port that it started with. */
export async function startDevNetwork(directory: string, port: number): Promise<DevNetwork> {
  const missing = PEERS.filter((name) => !isInstalled(name))
  if (missing.length > 0) throw new Error(`First run: npm install -D ${missing.join(' ')}`)
  const { startNetwork } = await import('../testing/index.js')
  // As in production, so that a developer meets the limits before their users do.
  const env = { PDS_RATE_LIMITS_ENABLED: 'true' }
  console.error('Starting three hosts.')
  return startNetwork({
    directory,
    plcPort: port,
    homeHost: 'one',
    hosts: {
      one: { port: port + 1, env, accounts: ['alice', 'bob'] },
      two: { port: port + 2, env, accounts: ['carol'] },
      stock: { port: port + 3, env, accounts: ['dave', 'erin'], pear: false },
    },
  })
}

export function describeNetwork(
  { hosts, accounts, plcUrl }: DevNetwork,
  directory: string,
): string {
  const logins = Object.values(accounts).map(
    ({ handle, password, host }) =>
      `  ${handle.padEnd(17)}${password.padEnd(16)}${host.url}${host.pear ? '' : '  (no Pear)'}`,
  )
  return `
Pear is running. Its data is in ${directory}; Ctrl-C stops it. Rate limits are on.

${logins.join('\n')}

homeHost   ${hosts.one.url}
plcUrl     ${plcUrl}
Console    ${hosts.one.url}/pear`
}

export async function untilStopped(): Promise<void> {
  // Ctrl-C reaches this process more than once: from the terminal, and from each parent.
  process.on('SIGINT', ignore).on('SIGTERM', ignore)
  await Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')])
  // So a stop that hangs can still be ended.
  setTimeout(() => process.off('SIGINT', ignore).off('SIGTERM', ignore), 5000).unref()
}

function ignore(): void {}

function isInstalled(name: string): boolean {
  try {
    return !!import.meta.resolve(name)
  } catch {
    return false
  }
}
