import { readFileSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { type TestAccount, startNetwork } from 'pear-pds/testing'
import { afterAll, expect } from 'vitest'

export { seeded } from './random.js'
export { sleep }

export const isPostgres = Boolean(process.env.PEAR_DATABASE_URL)

/** Starts a network that closes with the test file. */
export const useNetwork: typeof startNetwork = async (options) => {
  const network = await startNetwork(options)
  afterAll(() => network.close())
  return network
}

let counter = 0
/** A collection that no other test uses. */
export const newCollection = () => `com.example.c${counter++}`
export const newAccount = (host) => host.account(`user${counter++}`)

export function bearer(who) {
  if (!who) return {}
  return { authorization: typeof who === 'string' ? who : `Bearer ${who.agent.session.accessJwt}` }
}

/** A raw call, for what the client would not send. `who` is an account or an Authorization header. */
export async function http(
  host,
  who,
  method,
  { params, body, type = 'application/json', headers } = {},
) {
  const query = new URLSearchParams()
  for (const [name, value] of Object.entries(params ?? {})) {
    for (const item of [value ?? []].flat()) query.append(name, item)
  }
  const isRaw =
    typeof body === 'string' || body instanceof Uint8Array || body instanceof ReadableStream
  const nsid = method.split('.').length > 2 ? method : `network.habitat.${method}`
  const response = await fetch(`${host.url}/xrpc/${nsid}?${query}`, {
    method: body === undefined ? 'GET' : 'POST',
    headers: {
      ...bearer(who),
      ...(body !== undefined && type && { 'content-type': type }),
      ...headers,
    },
    body: isRaw ? body : JSON.stringify(body),
    duplex: 'half',
  })
  const bytes = Buffer.from(await response.arrayBuffer())
  const isJson = response.headers.get('content-type')?.includes('json') && bytes.length > 0
  const json = isJson ? JSON.parse(bytes.toString()) : undefined
  return { status: response.status, headers: response.headers, bytes, json, error: json?.error }
}

export const get = (who: TestAccount, method, params?) => http(who.host, who, method, { params })
export const post = (who: TestAccount, method, body, headers?) =>
  http(who.host, who, method, { body, headers })
export const admin = (host) => `Basic ${btoa(`admin:${host.adminPassword}`)}`

/** `ok`, or the name of the error. */
export const outcome = (call: Promise<unknown>) =>
  call.then(
    () => 'ok',
    (error) => error.error ?? Promise.reject(error),
  )

export const reads = (who, uri) => outcome(who.pear.getRecord(uri))

export async function listed(who, collection, params = {}) {
  const records = await Array.fromAsync(who.pear.records({ collection, ...params }))
  return records.map(({ uri }) => uri.split('/').at(-1))
}

export const textOf = async (blob: Promise<Blob>) => (await blob).text()
export const bytesOf = (text: string) => new TextEncoder().encode(text)
/** A time that far ahead. In a file that advances a clock, pass it. */
export const inMs = (ms, clock = Date) => new Date(clock.now() + ms).toISOString()

export function expectRefusal(response, status, message) {
  expect({ status: response.status, message: response.json?.message }).toEqual({
    status,
    message: expect.stringMatching(message),
  })
}

/** Pear may hold an account's status for up to a second. */
export const statusSettles = ({ host }) => host.networkClock.advance(1000)

export async function setTakedown(account, applied) {
  const subject = { $type: 'com.atproto.admin.defs#repoRef', did: account.did }
  const body = { subject, takedown: { applied } }
  const response = await http(
    account.host,
    admin(account.host),
    'com.atproto.admin.updateSubjectStatus',
    { body },
  )
  expect(response.status).toBe(200)
  statusSettles(account)
}

export async function deleteAccount({ host, did }) {
  const response = await http(host, admin(host), 'com.atproto.admin.deleteAccount', {
    body: { did },
  })
  expect(response.status).toBe(200)
}

export async function serviceToken(account, aud, method, exp?) {
  const { data } = await account.agent.com.atproto.server.getServiceAuth({
    aud,
    lxm: `network.habitat.${method}`,
    exp,
  })
  return `Bearer ${data.token}`
}

export function filesUnder(directory) {
  try {
    return readdirSync(directory, { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile())
      .map((entry) => join(entry.parentPath, entry.name))
  } catch {
    return []
  }
}

export const blobFiles = ({ host, did }) =>
  filesUnder(join(host.directory, 'blobs')).filter((file) => file.includes(did))

export const filesHolding = (directory, text) =>
  filesUnder(directory).filter((file) => readFileSync(file).includes(text))

/** Sets a collection's indexes, and waits until they are built. */
export async function index(owner, collection, indexes) {
  await owner.pear.configureCollection({ collection, indexes })
  await expect
    .poll(async () => (await owner.pear.configureCollection({ collection })).isBuilding, {
      timeout: 60_000,
    })
    .toBe(false)
}
