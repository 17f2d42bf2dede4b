import assert from 'node:assert/strict'
import { EventEmitter, once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { WebSocket } from 'ws'
import { LONGEST_SOCKET_WAIT_MS, SOCKET_NSID, SOCKET_PATH } from '../../dist/src/protocol/direct.js'
import { duration, report, reportMemory, reportStall, within } from '../measure.mjs'
import { Host, NOTES, TEXT, madeUpDid, toDid } from '../rig.mjs'
import { keyAt, seed } from '../seed.mjs'

const SOCKETS = Number(process.env.SOCKETS ?? 10_000)
const AT_ONCE = 16
const SPARE_FILES = 1000

/** One account's socket. As the real client does, it renews its session at a heartbeat once half of its life is over. */
class Idler extends EventEmitter {
  /** How many the host has taken. */
  sessions = 0
  #lastId = 0
  #renewAt

  constructor(host, did) {
    super()
    Object.assign(this, { host, did })
  }

  async open() {
    const session = await this.#newSession()
    this.ws = new WebSocket(`ws://127.0.0.1:${this.host.port}${SOCKET_PATH}`)
    this.ws.on('error', (error) => this.emit('error', error))
    this.ws.on('close', (code, why) => this.emit('error', new Error(`Closed: ${code} ${why}`)))
    this.ws.on('message', (bytes) => {
      const message = JSON.parse(bytes)
      const kind = message.$type.split('#')[1]
      if (kind === 'failure') this.emit('error', new Error(message.message))
      else this.emit(kind, message)
    })
    this.on('ready', () => this.sessions++)
    this.on('heartbeat', () => this.#renew().catch((error) => this.emit('error', error)))
    await once(this.ws, 'open')
    this.#send('authenticate', { session })
    await once(this, 'ready')
    const { changes, cursor } = await this.#listChanges({})
    assert.equal(changes.length, 1)
    this.wait(cursor)
  }

  wait(cursor) {
    this.isWaiting = true
    this.news = this.#listChanges({ cursor }, LONGEST_SOCKET_WAIT_MS)
    this.news.then(
      () => (this.isWaiting = false),
      () => {},
    )
  }

  close() {
    this.ws?.removeAllListeners('close').terminate()
  }

  async #listChanges(params, waitMs) {
    const query = `${new URLSearchParams({ collection: NOTES, ...params })}`
    const method = 'network.habitat.sync.listChanges'
    this.#send('call', { id: ++this.#lastId, method, query, waitMs })
    return (await once(this, 'result'))[0].output
  }

  async #renew() {
    if (Date.now() >= this.#renewAt)
      this.#send('authenticate', { session: await this.#newSession() })
  }

  async #newSession() {
    const { host, did } = this
    const issued = await host.call(host.as(did), 'server.createSession', { body: {} })
    this.#renewAt = Date.now() + issued.expiresInMs / 2
    return issued.session
  }

  #send(kind, fields) {
    this.ws.send(JSON.stringify({ $type: `${SOCKET_NSID}#${kind}`, ...fields }))
  }
}

export default async function sockets(rig) {
  const files = process.report.getReport().userLimits?.open_files.soft
  if (files < SOCKETS + SPARE_FILES)
    throw new Error(`Raise ulimit -n from ${files} to ${SOCKETS + SPARE_FILES}, or lower SOCKETS`)

  // With rate limits off, one address may have all of the sockets.
  const host = await Host.start(rig, 'sockets', { PDS_DEV_MODE: 'true' })
  // Renewals must not open a connection each.
  host.agent.maxSockets = AT_ONCE
  const [owner, writer] = [await host.signUp('owner'), await host.signUp('writer')]
  const dids = Array.from({ length: SOCKETS }, (_, i) => madeUpDid(`idler ${i}`))
  await host.command('addActors', dids)
  await seed(host, (as) =>
    as(owner.did, async ({ clique, grant, record }) => {
      await grant('', await clique(dids))
      await record(keyAt(0))
    }),
  )

  const idlers = dids.map((did) => new Idler(host, did))
  const failed = new Promise((_, reject) => idlers.forEach((one) => one.on('error', reject)))
  try {
    const measured = Promise.race([measure(host, idlers, owner, writer), failed])
    // Any longer, and the first calls would stop waiting.
    await within(LONGEST_SOCKET_WAIT_MS, 'The section sockets', measured)
  } finally {
    for (const idler of idlers) idler.close()
  }
}

async function measure(host, idlers, owner, writer) {
  const waiting = () => idlers.filter(({ isWaiting }) => isWaiting).length
  let openingMs
  const watched = await host.watch(async () => {
    const unopened = idlers.values()
    async function openSome() {
      for (const idler of unopened) await idler.open()
    }
    openingMs = await duration(() => Promise.all(Array.from({ length: AT_ONCE }, openSome)))
    await sleep(1500)
    await host.command('forgetStalls')
    // Two rounds, so that every socket also renews its session.
    for (let round = 0; round < 2; round++)
      await Promise.all(idlers.map((idler) => once(idler, 'heartbeat')))
    await sleep(1000)
  })
  assert.ok(idlers.every(({ sessions }) => sessions >= 2))
  assert.equal(waiting(), SOCKETS)
  const name = `${SOCKETS.toLocaleString('en')} idle sockets`
  reportMemory(name, watched, { atMost: 300 })
  reportStall(name, watched)
  report('  opening them took', openingMs / 1000, ' s', {})

  async function timeToReach(readers, who, grantees) {
    const body = { repo: who.did, collection: NOTES, record: { text: TEXT }, grantees }
    return duration(async () => {
      const { uri } = await host.call(who, 'repo.createRecord', { body })
      for (const { news } of readers)
        assert.deepEqual(
          (await news).changes.map((change) => change.uri),
          [uri],
        )
    })
  }
  const [oldest, ...others] = idlers
  const ms = await timeToReach([oldest], writer, [toDid(oldest.did)])
  report('  a write reaches the oldest in', ms, ' ms', {})
  assert.equal(waiting(), others.length)
  // This also shows that the host did hold every call.
  report('  and one for all the others in', await timeToReach(others, owner), ' ms', {})
}
