import assert from 'node:assert'
import { fork } from 'node:child_process'
import { createHmac, hash } from 'node:crypto'
import { once } from 'node:events'
import { mkdirSync } from 'node:fs'
import { Agent, request } from 'node:http'
import { join } from 'node:path'
import { freePort } from 'pear-pds/testing'

export const NOTES = 'com.example.note'
export const TEXT = 'Pears ripen from the inside out. '.repeat(14)

export const madeUpDid = (name) =>
  `did:plc:${hash('sha256', name)
    .replace(/[0189]/g, 'z')
    .slice(0, 24)}`

/** A PDS in another process, and a way to call it. */
export class Host {
  agent = new Agent({ keepAlive: true })

  /** Dev mode slows the stock routes, so it is on only where hosts must reach each other by plain HTTP. */
  static async start(rig, name, env = {}) {
    const port = await freePort()
    const directory = join(rig.directory, name)
    mkdirSync(directory, { recursive: true })
    const host = Object.assign(new this(), {
      port,
      directory,
      schema: `bench_${hash('sha256', directory).slice(0, 12)}`,
    })
    host.env = {
      PDS_PORT: port,
      PDS_HOSTNAME: env.PDS_DEV_MODE ? 'localhost' : 'bench.example.com',
      PDS_SERVICE_DID: `did:web:${name}.test`,
      PDS_SERVICE_HANDLE_DOMAINS: '.test',
      PDS_DISABLE_SSRF_PROTECTION: 'true',
      PDS_INVITE_REQUIRED: 'false',
      PDS_DID_PLC_URL: rig.plcUrl,
      PDS_DATA_DIRECTORY: directory,
      PDS_BLOBSTORE_DISK_LOCATION: join(directory, 'blobs'),
      PDS_BLOB_UPLOAD_LIMIT: 100_000_000,
      PDS_ADMIN_PASSWORD: 'bench',
      PDS_JWT_SECRET: 'bench',
      PDS_PLC_ROTATION_KEY_K256_PRIVATE_KEY_HEX: '11'.repeat(32),
      PEAR_DATABASE_SCHEMA: host.schema,
      ...env,
    }
    rig.hosts.push(host)
    await host.launch()
    return host
  }

  pathOf = (method) => `/xrpc/${method.startsWith('com.') ? '' : 'network.habitat.'}${method}`

  async launch() {
    const execArgv = [
      '--expose-gc',
      ...(process.env.PROFILE ? ['--cpu-prof', `--cpu-prof-dir=${process.env.PROFILE}`] : []),
    ]
    this.child = fork(join(import.meta.dirname, 'server.mjs'), {
      env: { ...process.env, ...this.env },
      execArgv,
    })
    await this.message()
  }

  /** The child's next message. Rejects if it ends first. */
  async message() {
    const done = new AbortController()
    const ended = once(this.child, 'exit', done).then(([code]) => {
      throw new Error(`The host on port ${this.port} ended with code ${code}`)
    })
    const heard = once(this.child, 'message', done)
    return (await Promise.race([heard, ended]).finally(() => done.abort()))[0]
  }

  async stop() {
    this.agent.destroy()
    if (!this.child.connected) return
    this.child.disconnect()
    await once(this.child, 'exit')
  }

  async command(name, argument) {
    this.child.send([name, argument])
    return (await this.message()).result
  }

  /** Resolves to the memory that the work added to the host, and the longest stall of its event loop. */
  async watch(work) {
    await this.command('startWatching')
    await work()
    return this.command('stopWatching')
  }

  async signUp(name, headers) {
    const body = { handle: `bench-${name}.test`, email: `${name}@pear.test`, password: 'bench' }
    const { did } = await this.call(undefined, 'com.atproto.server.createAccount', {
      body,
      headers,
    })
    return { ...this.as(did), handle: body.handle, password: body.password }
  }

  /** A session token like those that the PDS signs. */
  as(did) {
    const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url')
    const claims = {
      scope: 'com.atproto.access',
      aud: this.env.PDS_SERVICE_DID,
      sub: did,
      exp: 4e9,
    }
    const signed = `${encode({ typ: 'at+jwt', alg: 'HS256' })}.${encode(claims)}`
    return {
      did,
      authorization: `Bearer ${signed}.${createHmac('sha256', 'bench').update(signed).digest('base64url')}`,
    }
  }

  requestFor(who, method, { params, body, type = 'application/json', headers }) {
    const path = this.pathOf(method)
    return {
      method: body ? 'POST' : 'GET',
      path: `${path}${params ? `?${new URLSearchParams(params)}` : ''}`,
      headers: {
        ...(who?.headersFor?.(body ? 'POST' : 'GET', path) ??
          (who && { authorization: who.authorization })),
        ...(body && { 'content-type': type }),
        ...headers,
      },
    }
  }

  /** Resolves to the response, unread, if it is a success. */
  open(who, method, { signal, ...call } = {}) {
    const { port, agent } = this
    const { body } = call
    const options = {
      host: '127.0.0.1',
      port,
      agent,
      signal,
      ...this.requestFor(who, method, call),
    }
    return new Promise((resolve, reject) => {
      const req = request(options, async (res) =>
        res.statusCode < 300
          ? resolve(res)
          : reject(new Error(`${method}: ${res.statusCode} ${await bytesOf(res)}`)),
      ).on('error', reject)
      if (body?.pipe) body.pipe(req)
      else req.end(body instanceof Buffer ? body : JSON.stringify(body))
    })
  }

  async bytes(...args) {
    return bytesOf(await this.open(...args))
  }

  async call(...args) {
    const bytes = await this.bytes(...args)
    return bytes.length > 0 ? JSON.parse(bytes) : undefined
  }

  /** Returns a call that checks its first answer in full, and that each later one has the same bytes. */
  repeatable(check, ...args) {
    let expected
    return async () => {
      const bytes = await this.bytes(...args)
      if (!expected) check(JSON.parse((expected = bytes)))
      assert.ok(bytes.equals(expected))
    }
  }

  async download(size, ...args) {
    let received = 0
    await once(
      (await this.open(...args)).on('data', (chunk) => (received += chunk.length)),
      'end',
    )
    assert.equal(received, size)
  }
}

/** A host with Pear and one without, which clients and each other can reach. */
export const startPearAndStock = (rig, env) =>
  Promise.all([
    Host.start(rig, 'pear', { PDS_DEV_MODE: 'true', ...env }),
    Host.start(rig, 'stock', { PDS_DEV_MODE: 'true', WITHOUT_PEAR: '1', ...env }),
  ])

function bytesOf(res) {
  const chunks = []
  return new Promise((resolve, reject) => {
    res.on('data', (chunk) => chunks.push(chunk)).on('error', reject)
    res.on('end', () => resolve(Buffer.concat(chunks)))
  })
}

export const toDid = (did) => ({ $type: 'network.habitat.grantee#didGrantee', did })
export const toClique = (clique) => ({ $type: 'network.habitat.grantee#clique', clique })
