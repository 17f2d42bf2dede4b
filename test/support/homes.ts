// Homes, spoken by hand and not through the client.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { PearClient } from 'pear-pds/client'
import { freePort } from 'pear-pds/testing'
import { afterAll } from 'vitest'
import { bearer, http, newAccount, newCollection, post } from './helpers.js'
import { visitorSession } from './socket.js'

const LEVELS = { read: 'privateRead', write: 'privateWrite', share: 'privateShare' }

/** An app on `account`'s PDS that calls `host` directly. `held` has the collections for each level. */
export function appOf(account, host, held: { read?; write?; share? }) {
  const markers = Object.entries(held).flatMap(([level, collections]) =>
    collections.map((collection) => `${collection}.${LEVELS[level]}`),
  )
  let session
  let madeAt = -Infinity
  async function send(method, options) {
    if (host.clock.now() - madeAt > 200_000) {
      madeAt = host.clock.now()
      session = visitorSession(account, host, ...markers)
    }
    return http(host, `Bearer ${await session}`, method, options)
  }
  const answerOf = ({ status, json, bytes }) =>
    status === 200
      ? (json ?? bytes)
      : Promise.reject(Object.assign(new Error(json.message), { status, error: json.error }))
  return {
    did: account.did,
    account,
    host,
    send,
    get: (method, params?) => send(method, { params }).then(answerOf),
    post: (method, body, more?) => send(method, { body, ...more }).then(answerOf),
    /** The same app, calling another host. */
    at: (other) => appOf(account, other, held),
  }
}

/** A new home on `host`, with a clique and a record in it, whose founder and one writer are on `pds`. */
export async function newGroup(pds, host) {
  const collection = newCollection()
  const person = async () => appOf(await newAccount(pds), host, { share: [collection] })
  const [founder, member] = [await person(), await person()]
  const collections = [collection]
  const { did: home } = await founder.post('home.createHome', { name: 'Chess club', collections })
  const { clique } = await founder.post('clique.createClique', { repo: home, collections })
  const members = [member.did]
  await founder.post('clique.addMembers', { clique: { clique }, members, role: 'writer' })
  const grantees = [{ $type: 'network.habitat.grantee#clique', clique }]
  const keyOf = (rkey) => ({ repo: home, collection, rkey })
  const write = (who, rkey, more = { grantees }) =>
    who.post('repo.createRecord', { ...keyOf(rkey), record: { text: `text of ${rkey}` }, ...more })
  const read = (who, rkey) => who.get('repo.getRecord', keyOf(rkey))
  await write(founder, 'shared')
  await write(founder, 'private', {})
  return { founder, member, person, home, clique, collection, grantees, keyOf, write, read }
}

export const plcData = async ({ env }, did) =>
  (await fetch(`${env.PDS_DID_PLC_URL}/${did}/data`)).json()

/** Stands between a host and the PLC directory. Set `fault` to `down`, or to `lost` to lose the answers to operations. */
export async function usePlcRelay() {
  const plcPort = await freePort()
  const relay = { plcPort, fault: undefined, published: new Set(), onOperation: undefined }
  const server = createServer(async (req, res) => {
    const body = req.method === 'POST' ? Buffer.concat(await req.toArray()) : undefined
    if (relay.fault === 'down') return res.writeHead(503).end()
    const headers = { 'content-type': 'application/json' }
    const answer = await fetch(`http://localhost:${plcPort}${req.url}`, {
      method: req.method,
      headers,
      body,
    })
    if (body && answer.ok) relay.published.add(decodeURIComponent(req.url.slice(1)))
    if (body) await relay.onOperation?.()
    if (body && relay.fault === 'lost') relay.fault = 'down'
    if (relay.fault === 'down') return res.writeHead(503).end()
    res.writeHead(answer.status, headers).end(await answer.text())
  }).listen(0, '127.0.0.1')
  await once(server, 'listening')
  afterAll(() => void server.close().closeAllConnections())
  return Object.assign(relay, {
    env: { PDS_DID_PLC_URL: `http://localhost:${server.address().port}` },
  })
}

/** The steps of a move, for a steward's app at the old host. */
export function moveOf(steward, home, to) {
  const there = steward.at(to)
  let ticket, keys
  return {
    there,
    async start() {
      const started = await steward.post('home.startMove', { home, to: to.url })
      const { name, collections, stewards, rotationKeys, isOwn: own } = started.home
      ticket = started.ticket
      return { ticket, name, collections, stewards, rotationKeys, own }
    },
    async receive(terms) {
      keys = await there.post('home.receiveHome', terms)
    },
    async copy() {
      const file = await steward.get('repo.exportRepo', { repo: home })
      await there.post('repo.importRepo', file, {
        params: { repo: home },
        type: 'application/vnd.ipld.car',
      })
    },
    finish: () => steward.post('home.finishMove', { home, ticket, ...keys }),
    async prepare() {
      await this.receive(await this.start())
      await this.copy()
    },
    async run() {
      await this.prepare()
      return this.finish()
    },
  }
}

const NAMES_NO_OWNER = /createClique|permissions\.|configureCollection|purgeVersions|uploadBlob/

/**
 * A home dressed as a test account, so that a history can take it for an owner. Its steward, an account
 * of `host`, makes its calls, and the answers name the home in the steward's place.
 */
export async function homeAsOwner(host, collection) {
  const steward = await newAccount(host)
  const { did } = (await post(steward, 'home.createHome', { collections: [collection] })).json
  async function fetchHandler(path, init) {
    const url = new URL(path, host.url)
    let { body } = init
    if (NAMES_NO_OWNER.test(url.pathname)) {
      if (typeof body === 'string') body = JSON.stringify({ ...JSON.parse(body), repo: did })
      else url.searchParams.set('repo', did)
    }
    const headers = { ...Object.fromEntries(new Headers(init.headers)), ...bearer(steward) }
    const answer = await fetch(url, { ...init, headers, body })
    if (!answer.headers.get('content-type')?.includes('json')) return answer
    return new Response((await answer.text()).replaceAll(steward.did, did), answer)
  }
  return { did, host, steward, pear: new PearClient({ did, fetchHandler }, { direct: false }) }
}
