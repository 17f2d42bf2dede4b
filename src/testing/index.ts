import { mkdir, mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { TestClock } from './clock.js'
import { type HostOptions, type TestAccount, TestHost } from './host.js'
import { startPlc } from './plc.js'
import { freePort } from './ports.js'

export { freePort }
export type { HostOptions, TestAccount, TestClock, TestHost }

type Hosts = Record<string, HostOptions>

export interface NetworkOptions<H extends Hosts> {
  /** By default one host with Pear, `main`, with the accounts `alice`, `bob` and `carol`. */
  hosts?: H
  /** Keep the data here. By default it goes in a temporary folder, which `close` removes. */
  directory?: string
  plcPort?: number
  /** The name of a host. It makes homes, unless its options say otherwise, and every account's client uses it. */
  homeHost?: NoInfer<keyof H>
}

export interface TestNetwork<H extends Hosts> extends AsyncDisposable {
  plcUrl: string
  /** Advancing it moves the time of every host. */
  clock: TestClock
  hosts: Record<keyof H, TestHost>
  accounts: Record<
    Extract<H[keyof H], { accounts: unknown }>['accounts'] extends readonly (infer Name extends
      string)[]
      ? Name
      : string,
    TestAccount
  >
  close(): Promise<void>
}

const DEFAULT_HOSTS = { main: { accounts: ['alice', 'bob', 'carol'] } } as const

function withHomes({ pear = {}, ...options }: HostOptions): HostOptions {
  if (!pear) throw new TypeError('The homeHost must run Pear')
  return { ...options, pear: { homes: 'on', ...pear } }
}

/** Starts a PLC directory and real PDS hosts on loopback, with accounts that are signed in. */
export async function startNetwork<const H extends Hosts = typeof DEFAULT_HOSTS>(
  options: NetworkOptions<H> = {},
): Promise<TestNetwork<H>> {
  const directory = options.directory ?? (await mkdtemp(join(tmpdir(), 'pear-')))
  await mkdir(directory, { recursive: true })
  const plc = await startPlc(options.plcPort ?? (await freePort()), join(directory, 'plc.json'))
  const clock = new TestClock()
  const hosts: Record<string, TestHost> = {}
  const accounts: Record<string, TestAccount> = {}

  async function resolveHandle(handle: string): Promise<string | undefined> {
    const dids = await Promise.all(Object.values(hosts).map((host) => host.didOfHandle(handle)))
    return dids.find((did) => did !== undefined)
  }
  async function close(): Promise<void> {
    await Promise.all(Object.values(hosts).map((host) => host.stop()))
    await plc.close()
    if (!options.directory) await rm(directory, { recursive: true, force: true, maxRetries: 3 })
  }

  try {
    const wanted = Object.entries<HostOptions>(options.hosts ?? DEFAULT_HOSTS)
    for (const [name, hostOptions] of wanted) {
      // A PDS resolves no handle under its own domain but those of its own accounts.
      const domain = wanted.length === 1 ? '.test' : `.${name.toLowerCase()}.test`
      const port = hostOptions.port ?? (await freePort())
      const host = (hosts[name] = new TestHost(
        join(directory, name),
        port,
        plc.url,
        domain,
        name === options.homeHost ? withHomes(hostOptions) : { ...hostOptions },
        resolveHandle,
        clock,
      ))
      await host.start()
      if (host.pear?.failure) throw host.pear.failure
    }
    const homeHost = hosts[options.homeHost as string]?.url
    if (options.homeHost && !homeHost) throw new TypeError('homeHost must name one of the hosts')
    for (const host of Object.values(hosts)) {
      host.homeHost = homeHost
      for (const account of host.options.accounts ?? [])
        accounts[account] = await host.account(account)
    }
  } catch (error) {
    await close()
    throw error
  }
  return {
    plcUrl: plc.url,
    clock,
    hosts,
    accounts,
    close,
    [Symbol.asyncDispose]: close,
  } as TestNetwork<H>
}
