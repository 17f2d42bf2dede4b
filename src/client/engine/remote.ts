import * as calls from '../../../codegen/calls.js'
import type { Methods } from '../../../codegen/plain.js'
import { UPDATE_BYTES } from '../../protocol/documents.js'
import { type Feature, featureOfPush } from '../../protocol/features.js'
import { uploadBlob } from '../blobs.js'
import { createWithKey } from '../clique-keys.js'
import type { Connection } from '../connection.js'
import { PearError } from '../errors.js'
import { parseUri } from '../keys.js'
import {
  type LiveRequest,
  assertRouteFor,
  hasDirectSocket,
  heldCall,
  liveCall,
  restIn,
} from '../live-calls.js'
import { recall } from '../memory.js'
import { ensureOwnHome, usesOwnHome } from '../own-home.js'
import { sharersOf } from '../reads.js'
import { withDeadline } from '../timing.js'
import { blobLimitOf, hasPear } from '../transport.js'
import { ANSWER_MS, PUSH_TIMEOUT_MS, UPLOAD_TIMEOUT_MS } from '../tuning.js'
import type { BlobJson, ChangePage, ChangesParams, RecordValue } from '../types.js'
import { toBase64 } from '../values.js'
import type { StoredFile, Verdict } from './writes.js'

export type Push = Omit<Methods['sync.pushWrites']['input'], 'repo'>

/** Whose host a call is for. Without `owner`, or with `isViaOwnHost`, a user of Pear asks their own. */
export type Target = Pick<LiveRequest, 'owner' | 'isViaOwnHost' | 'signal'>

/** All that the engine asks of the network, so that its tests need none. */
export interface Remote {
  runsPear(): Promise<'yes' | 'no' | 'probably not'>
  /** The DIDs of `subjects`, or of everyone who is known to share with the user. `followed` stay if that cannot be told. */
  owners(subjects: string[] | undefined, followed: string[]): Promise<string[]>
  /** Missing without a `homeHost`. It resolves to nothing if the user's own data is not in a home, or not yet. */
  ownHome?(mayCreate: boolean): Promise<string | undefined>
  hasDirectSocket(owner: string, collection: string, signal: AbortSignal): Promise<boolean>
  blobLimit(owner: string): Promise<number | undefined>
  /** With `isHeld`, it waits for news, and resolves to nothing if it ended early. */
  listChanges(
    target: Target,
    params: ChangesParams,
    isHeld: boolean,
  ): Promise<ChangePage | undefined>
  listChangesTogether(target: Target, feeds: ChangesParams[]): Promise<ChangePage[]>
  /** Throws unless a push could leave now. */
  assertRoute(target: Target, collection: string, needs: Feature): Promise<void>
  upload(target: Target, file: StoredFile): Promise<BlobJson>
  push(target: Target, push: Push): Promise<Verdict>
  /** Adds to a record's document. Resolves to how long to rest, counted from the start of the call. */
  append(
    uri: string,
    updates: Uint8Array[],
    receivedAt: string | undefined,
    signal: AbortSignal,
  ): Promise<number>
  /** It also resolves if that key has been used. */
  createClique(target: Target, key: string, details: RecordValue): Promise<void>
}

/** Each call is made as `did`, or fails. */
export function remoteFor(connection: Connection, did: string): Remote {
  const as = (target: Target, more: LiveRequest): LiveRequest => {
    connection.pds.assertUser(did)
    return { ...target, ...more, as: did }
  }
  const ownHome = async (mayCreate: boolean): Promise<string | undefined> => {
    connection.pds.assertUser(did)
    if (!(await usesOwnHome(connection))) return undefined
    connection.pds.assertUser(did)
    return mayCreate ? ensureOwnHome(connection) : (await recall(connection, did)).home
  }
  return {
    async runsPear() {
      connection.pds.assertUser(did)
      await hasPear(connection)
      return connection.pds.runsPear!
    },
    owners: (subjects, followed) => sharersOf(connection, subjects, followed),
    ownHome: connection.homeHost ? ownHome : undefined,
    hasDirectSocket(owner, collection, signal) {
      connection.hosts.markers.note(collection)
      return hasDirectSocket(connection, owner, signal)
    },
    blobLimit: (owner) => blobLimitOf(connection, owner),
    listChanges: async (target, params, isHeld) =>
      (isHeld ? heldCall : liveCall)(
        connection,
        calls.listChanges,
        as(target, { params, timeoutMs: ANSWER_MS }),
      ),
    async listChangesTogether(target, feeds) {
      const request = { json: { feeds }, needs: 'transactions', timeoutMs: ANSWER_MS } as const
      const { pages } = await liveCall(connection, calls.listChangesTogether, as(target, request))
      // Asked alone, a feed follows an owner who has moved.
      return pages.some(({ absent }) => absent?.length) ? [] : (pages as ChangePage[])
    },
    assertRoute: async (target, collection, needs) =>
      assertRouteFor(connection, as(target, { needs, params: { collection } })),
    upload: ({ owner, signal: stopped }, [bytes, type]) =>
      withDeadline(UPLOAD_TIMEOUT_MS, stopped, (signal) =>
        uploadBlob(connection, bytes, type, owner, { as: did, signal }),
      ),
    async push(target, push) {
      const json = { repo: target.owner, ...push }
      const needs = featureOfPush(push.writes)
      return liveCall(
        connection,
        calls.pushWrites,
        as(target, { json, needs, timeoutMs: PUSH_TIMEOUT_MS }),
      )
    },
    async append(uri, updates, receivedAt, signal) {
      const { owner, ...key } = parseUri(uri)
      if (updates.some(({ length }) => length > UPDATE_BYTES))
        throw new PearError(413, 'PayloadTooLarge', `One edit holds at most ${UPDATE_BYTES} bytes`)
      const json = { repo: owner, ...key, updates: updates.map(toBase64), receivedAt }
      const request = as(
        { owner, signal },
        { json, needs: 'documents', timeoutMs: PUSH_TIMEOUT_MS },
      )
      return restIn(await liveCall(connection, calls.appendUpdates, request))
    },
    async createClique({ owner, signal }, key, { $type: _, ...details }) {
      connection.pds.assertUser(did)
      const input = { ...details, repo: owner === did ? undefined : owner }
      await createWithKey(connection, input, key, { as: did, signal, timeoutMs: ANSWER_MS })
    },
  }
}
