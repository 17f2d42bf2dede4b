// On a PDS without Pear, the client does what Pear would: it asks each owner and merges.
import { compareText, listCursor, mergePages, positionOfUri } from '../protocol/list-order.js'
import { PearError, type Transport, isPearError, json } from './transport.js'
import type { Change, ChangePage, ChangesParams, ListParams, RecordPage } from './types.js'

const DEFAULT_LIMITS = { list: 500, changes: 50 }
const TIMEOUT_MS = 4500
const GONE = ['RepoNotFound', 'RepoTakendown', 'RepoDeactivated', 'BadJwtAudience']

export async function listThroughProxy(
  transport: Transport,
  owners: string[],
  params: ListParams,
): Promise<RecordPage> {
  const unreachable: string[] = []
  const listOne = async (owner: string): Promise<RecordPage> => {
    const request = {
      params: { ...params, subjects: [owner] },
      timeoutMs: TIMEOUT_MS,
    }
    try {
      const page = await json<RecordPage>(transport.read(owner, 'repo.listRecords', request))
      if (!page.records.every(({ uri }) => positionOfUri({ uri }).owner === owner))
        throw new Error()
      if (page.unreachable?.length) unreachable.push(owner)
      return page
    } catch (error) {
      if (owners.length === 1 && isPearError(error, 'RepoTakendown', 'RepoDeactivated')) throw error
      if (isCallersFault(error) || isPearError(error, 'InvalidCursor')) throw error
      if (!isPearError(error, ...GONE)) unreachable.push(owner)
      return { records: [] }
    }
  }
  const pages = (await Promise.all(owners.map(listOne))).map(({ records, cursor }) => ({
    records,
    hasMore: !!cursor,
  }))
  const { records, hasMore } = mergePages(pages, positionOfUri, {
    ...params,
    limit: params.limit ?? DEFAULT_LIMITS.list,
  })
  return {
    records,
    ...(hasMore && { cursor: listCursor(positionOfUri(records.at(-1)!)) }),
    ...(unreachable.length > 0 && { unreachable: unreachable.sort(compareText) }),
  }
}

/** The cursor is a JSON object with each owner's own. */
export async function changesThroughProxy(
  transport: Transport,
  owners: string[],
  params: ChangesParams,
  signal?: AbortSignal,
): Promise<ChangePage> {
  const cursors = parseCursors(params.cursor)
  const changes: Change[] = []
  const unreachable = new Set<string>()
  let hasMore = false
  const reset = (did: string): void => {
    if (!cursors.delete(did)) return
    changes.push({ action: 'reset', did })
    hasMore = true
  }
  for (const did of cursors.keys()) if (!owners.includes(did)) reset(did)

  const limit = Math.ceil((params.limit ?? DEFAULT_LIMITS.changes) / Math.max(1, owners.length))
  const answered = new AbortController()
  const askOne = async (owner: string, waitMs = 0): Promise<void> => {
    const signals = [answered.signal, ...(signal ? [signal] : [])]
    const own = {
      collection: params.collection,
      subjects: [owner],
      cursor: cursors.get(owner),
      limit,
      waitMs,
    }
    try {
      const request = {
        params: own,
        signal: AbortSignal.any(signals),
        timeoutMs: TIMEOUT_MS + waitMs,
      }
      const page = await json<ChangePage>(transport.read(owner, 'sync.listChanges', request))
      const isOwn = ({ did, uri }: Change): boolean =>
        did === owner && (!uri || positionOfUri({ uri }).owner === owner)
      if (!page.changes.every(isOwn)) throw new Error()
      changes.push(...page.changes)
      if (page.changes.length > 0 || cursors.has(owner)) cursors.set(owner, page.cursor)
      hasMore ||= page.hasMore
      if (page.unreachable?.length) unreachable.add(owner)
    } catch (error) {
      signal?.throwIfAborted()
      if (isCallersFault(error)) throw error
      if (isPearError(error, 'InvalidCursor', ...GONE)) reset(owner)
      else if (answered.signal.aborted) hasMore = true
      else unreachable.add(owner)
    }
    if (waitMs > 0 && changes.length > 0) answered.abort()
  }
  const waitMs = changes.length === 0 ? params.waitMs : 0
  await Promise.all(owners.map((owner) => askOne(owner, waitMs)))
  return {
    changes,
    cursor: JSON.stringify(Object.fromEntries(cursors)),
    hasMore,
    ...(unreachable.size > 0 && { unreachable: [...unreachable].sort(compareText) }),
  }
}

function isCallersFault(error: unknown): boolean {
  return isPearError(error, 'ScopeMissingError', 'ExpiredToken', 'AuthMissing', 'AccountTakedown')
}

function parseCursors(cursor = '{}'): Map<string, string> {
  try {
    return new Map(Object.entries(JSON.parse(cursor)))
  } catch {
    throw new PearError(400, 'InvalidCursor', 'The cursor is damaged, or from another host')
  }
}
