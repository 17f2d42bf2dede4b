// With a store, the client chooses a new clique's key. So it can be made offline, and made again if an answer is lost.
import * as calls from '../../codegen/calls.js'
import { CLIQUE_COLLECTION, cliqueOwner, recordUri } from '../protocol/ids.js'
import { createWithKey } from './clique-keys.js'
import { type Connection, announce, userOf } from './connection.js'
import { readdressed } from './engine/addresses.js'
import { collectionOf } from './engine/batches.js'
import type { Engine } from './engine/engine.js'
import { feedName, isSavedWrite } from './engine/format.js'
import { newTid, randomDigits } from './engine/ids.js'
import type { Rejected } from './engine/writes.js'
import { PearError, isOutage, isPearError } from './errors.js'
import { parseUri } from './keys.js'
import { recall, watchSignIn } from './memory.js'
import { post } from './post.js'
import { DIRECT_TIMEOUT_MS } from './tuning.js'
import type { NewClique } from './types.js'
import { toJson } from './values.js'

/** A clique that its host has yet to make, or with `error` has refused to. */
export interface QueuedClique extends Omit<NewClique, 'repo'> {
  clique: string
  /** Its key in the queue. */
  write: string
  error?: PearError
}

/** Runs the work with the engine of the client's store. */
export type WithEngine = <T>(work: (engine: Engine) => Promise<T>) => Promise<T>

export async function createClique(
  connection: Connection,
  input: NewClique,
  withEngine: WithEngine,
): Promise<string> {
  const createPlainly = async (): Promise<string> => {
    const { clique } = await post(connection, calls.createClique, { ...input }, input.repo)
    announce(connection)
    return clique
  }
  if (!connection.options.store?.commit) return createPlainly()
  const [did, isStillIn] = [userOf(connection), watchSignIn(connection)]
  const { repo = did, ...value } = toJson(input) as NewClique
  const key = newTid() + randomDigits(11)
  try {
    const made = await createWithKey(connection, input, key, { timeoutMs: DIRECT_TIMEOUT_MS })
    if (made) return made
  } catch (error) {
    if (isPearError(error, 'HostTooOld', 'CliqueKeyTooOld')) return createPlainly()
    const isTimeout = (error as Error).name === 'AbortError'
    if (!(isOutage(error) || isTimeout) || !repo.startsWith('did:') || !isStillIn()) throw error
  }
  return withEngine(async (engine) => {
    // Its records will be queued for the home, and must find it ahead of them.
    const owner = cliqueOwner(await addressOfClique(connection, `clique:${repo}/${key}`))
    const uri = recordUri({ owner, collection: CLIQUE_COLLECTION, rkey: key })
    const feed = feedName(did, { collection: CLIQUE_COLLECTION })
    await engine.write([{ feed, asked: { action: 'create', uri, value }, validate: () => true }])
    return engine.state.addressOf(`clique:${owner}/${key}`)
  })
}

/** From the store itself, so that it takes no engine. A store that fails has none. */
export async function queuedCliques(connection: Connection): Promise<QueuedClique[]> {
  const loading = connection.options.store?.load(userOf(connection))
  const { rows = [] } = (await loading?.catch(() => undefined)) ?? {}
  return rows.flatMap(([, write]) => {
    if (!isSavedWrite(write) || collectionOf(write) !== CLIQUE_COLLECTION) return []
    const { owner, rkey } = parseUri(write.intent.uri)
    const { $type: _, ...details } = write.intent.value!
    const queued = { ...details, clique: `clique:${owner}/${rkey}`, write: write.key }
    if (write.state !== 'rejected') return queued
    const { status, error, message } = write.refusal
    return { ...queued, error: new PearError(status, error, message) }
  })
}

export async function queuedClique(
  connection: Connection,
  clique: string,
): Promise<QueuedClique | undefined> {
  const key = clique.slice(clique.indexOf('/'))
  return (await queuedCliques(connection)).find((one) => one.clique.endsWith(key))
}

/** After a reload, so that queued cliques leave with no replica open. */
export function resumeSending(queued: QueuedClique[], withEngine: WithEngine): void {
  if (queued.some(({ error }) => !error)) void withEngine((engine) => engine.loaded)
}

/** A clique that was made before the user's own home has their DID in its id. Its host knows it by the home's. */
export async function addressOfClique(connection: Connection, clique: string): Promise<string> {
  const did = userOf(connection)
  if (!connection.homeHost || cliqueOwner(clique) !== did) return clique
  return readdressed(clique, did, (await recall(connection)).home)
}

/** Before a call that needs the clique on its host. Resolves to its id there, and rejects if it cannot be made. */
export async function sentClique(
  connection: Connection,
  clique: string,
  withEngine: WithEngine,
): Promise<string> {
  if (await queuedClique(connection, clique)) {
    await withEngine((engine) => engine.sync(CLIQUE_COLLECTION))
    const refusal = (await queuedClique(connection, clique))?.error
    if (refusal) throw refusal
  }
  return addressOfClique(connection, clique)
}

/** Forgets a clique that its host has refused. Resolves to whether it was one. */
export async function dismissClique(
  connection: Connection,
  clique: string,
  withEngine: WithEngine,
): Promise<boolean> {
  const queued = await queuedClique(connection, clique)
  if (!queued?.error) return false
  await withEngine(async (engine) => {
    await engine.loaded
    const rejected = (): Rejected[] => engine.state.queue.rejected(CLIQUE_COLLECTION)
    await engine.takeRejections(() => rejected().filter(({ key }) => key === queued.write))
  })
  return true
}
