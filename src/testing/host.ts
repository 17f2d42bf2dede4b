import { hash } from 'node:crypto'
import { mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import { AtpAgent } from '@atproto/api'
import { PDS, envToCfg, envToSecrets, readEnv } from '@atproto/pds'
import { PearClient, type PearClientOptions } from '../client/index.js'
import { type Pear, type PearOptions, installPear } from '../index.js'
import { TestClock } from './clock.js'
import { LOOPBACK } from './ports.js'

export interface HostOptions {
  /** Pear's options, or false for a stock PDS. */
  pear?: PearOptions | false
  /** Names. `alice` becomes `alice.test`, or with several hosts `alice.<host name>.test`. */
  accounts?: readonly string[]
  /** More `PDS_*` settings. */
  env?: Record<string, string>
  port?: number
  /** Listen here instead, and leave `port` to a proxy in front. */
  listenPort?: number
}

export interface TestAccount {
  did: string
  handle: string
  password: string
  host: TestHost
  /** Signed in with the password. */
  agent: AtpAgent
  /** It has the network's `homeHost`, if there is one. */
  pear: PearClient
  /** Another client, as on a new device. */
  newClient(options?: PearClientOptions): PearClient
}

/** A real PDS in this process, on loopback. */
export class TestHost {
  readonly url: string
  readonly did: string
  readonly adminPassword = 'admin-password'
  /** The stock settings, with which another process can serve the same host. */
  readonly env: Record<string, string>
  /** The time that Pear reads here. It follows the network's, and keeps its lead across restarts. */
  readonly clock: TestClock
  /** Both are new after each start. */
  pds!: PDS
  pear?: Pear
  /** For the clients of its accounts. */
  homeHost?: string
  #isRunning = false

  constructor(
    readonly directory: string,
    port: number,
    plcUrl: string,
    private readonly handleDomain: string,
    /** Changes count from the next start. */
    readonly options: HostOptions,
    private readonly resolveHandle: (handle: string) => Promise<string | undefined>,
    /** The `clock` of the network that this host is in. */
    readonly networkClock = new TestClock(),
  ) {
    this.clock = new TestClock(networkClock)
    this.url = `http://localhost:${port}`
    this.did = `did:web:localhost%3A${port}`
    const secret = hash('sha256', this.did)
    this.env = {
      PDS_PORT: String(port),
      PDS_HOSTNAME: 'localhost',
      PDS_SERVICE_DID: this.did,
      PDS_SERVICE_HANDLE_DOMAINS: handleDomain,
      PDS_DEV_MODE: 'true',
      PDS_INVITE_REQUIRED: 'false',
      PDS_DID_PLC_URL: plcUrl,
      PDS_DATA_DIRECTORY: directory,
      PDS_BLOBSTORE_DISK_LOCATION: join(directory, 'blobs'),
      PDS_ADMIN_PASSWORD: this.adminPassword,
      PDS_JWT_SECRET: secret,
      PDS_DPOP_SECRET: secret,
      PDS_PLC_ROTATION_KEY_K256_PRIVATE_KEY_HEX: secret,
      PEAR_DATABASE_SCHEMA: `pear_test_${hash('sha256', directory).slice(0, 16)}`,
      ...options.env,
    }
  }

  async start(): Promise<void> {
    await mkdir(this.directory, { recursive: true })
    const env = readEnvFrom(this.env)
    const pds = await PDS.create(envToCfg(env), envToSecrets(env))
    // `.test` handles are in no DNS, and a test network has no business outside this machine.
    pds.ctx.idResolver.handle.resolve = this.resolveHandle
    const listen = pds.app.listen.bind(pds.app)
    pds.app.listen = ((port: number) =>
      listen(this.options.listenPort ?? port, LOOPBACK)) as typeof listen
    const { pear = {} } = this.options
    const databaseSchema = this.env.PEAR_DATABASE_SCHEMA
    this.pear = pear
      ? await installPear(pds, { databaseSchema, clock: this.clock, ...pear })
      : undefined
    this.pds = pds
    this.#isRunning = true
    await pds.start()
  }

  /** Its data stays, for the next start. */
  async stop(): Promise<void> {
    if (!this.#isRunning) return
    this.#isRunning = false
    await this.pds.destroy()
  }

  async didOfHandle(handle: string): Promise<string | undefined> {
    if (!this.#isRunning) return undefined
    return (await this.pds.ctx.accountManager.getAccount(handle as `${string}.${string}`))?.did
  }

  /** Signs in, and makes the account first if it is new. */
  async account(name: string): Promise<TestAccount> {
    const handle = `${name}${this.handleDomain}`
    const password = `${name}-password`
    const agent = new AtpAgent({ service: this.url })
    if (await this.didOfHandle(handle)) await agent.login({ identifier: handle, password })
    else await agent.createAccount({ handle, password, email: `${name}@pear.test` })
    const newClient = (options?: PearClientOptions): PearClient =>
      new PearClient(agent, { homeHost: this.homeHost, ...options })
    return {
      did: agent.assertDid,
      handle,
      password,
      host: this,
      agent,
      pear: newClient(),
      newClient,
    }
  }
}

// The PDS parses its settings from process.env and from nowhere else.
function readEnvFrom(variables: Record<string, string>): ReturnType<typeof readEnv> {
  const original = process.env
  process.env = variables
  try {
    return readEnv()
  } finally {
    process.env = original
  }
}
