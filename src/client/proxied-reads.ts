// On a PDS without Pear, the client does what Pear would: it asks each owner and merges.
import * as calls from '../../codegen/calls.js'
import { listCursor, mergePages, positionOfUri } from '../protocol/list-order.js'
import type { Connection } from './connection.js'
import { invalidAnswer, isOwnerGone, isPearError, needsFixing, PearError } from './errors.js'
import { ownerIn } from './keys.js'
import { withDeadline } from './timing.js'
import { call } from './transport.js'
import { CHANGES_LIMIT, LIST_LIMIT, OWNER_TIMEOUT_MS } from './tuning.js'
import type { Change, ChangePage, ChangesParams, ListParams, RecordPage } from './types.js'

/** Gives the answers, and the field that names the owners who gave none. */
export async function askEach<T extends { unreachable?: string[] }>(
  owners: string[],
  ask: (owner: string) => Promise<T>,
): Promise<[answers: [owner: string, answer: T][], missed: { unreachable?: string[] }]> {
  const answers: [string, T][] = []
  const unreachable: string[] = []
  const askOne = async (owner: string): Promise<void> => {
    try {
      const answer = await ask(owner)
      answers.push([owner, answer])
      if (answer.unreachable?.length) unreachable.push(owner)
    } catch (error) {
      if (owners.length === 1 && isPearError(error, 'RepoTakendown', 'RepoDeactivated')) throw error
      if (needsFixing(error) || isPearError(error, 'InvalidCursor', 'IndexNeeded', 'CountTooLarge'))
        throw error
      if (!isOwnerGone(error)) unreachable.push(owner)
    }
  }
  await Promise.all(owners.map(askOne))
  return [answers, unreachable.length > 0 ? { unreachable: unreachable.sort() } : {}]
}

export function assertOwn({ records }: RecordPage, owner: string): void {
  if (records.some(({ uri }) => ownerIn(uri) !== owner)) throw invalidAnswer()
}

export async function listThroughProxy(
  connection: Connection,
  owners: string[],
  params: ListParams,
): Promise<RecordPage> {
  const [answers, missed] = await askEach(owners, async (owner) => {
    const page = await call(connection, calls.listRecords, {
      owner,
      params: { ...params, subjects: [owner] },
      timeoutMs: OWNER_TIMEOUT_MS,
    })
    assertOwn(page, owner)
    return page
  })
  const pages = answers.map(([, { records, cursor }]) => ({ records, hasMore: !!cursor }))
  const { records, hasMore } = mergePages(pages, positionOfUri, {
    ...params,
    limit: params.limit ?? LIST_LIMIT,
  })
  return {
    records,
    ...(hasMore && { cursor: listCursor(positionOfUri(records[records.length - 1]!)) }),
    ...missed,
  }
}

/** The cursor is a JSON object with each owner's own. */
export async function changesThroughProxy(
  connection: Connection,
  owners: string[],
  params: ChangesParams,
  signal?: AbortSignal,
): Promise<ChangePage> {
  const cursors = new Map<string, string>(Object.entries(parseCursor(params.cursor)))
  const changes: Change[] = []
  const unreachable = new Set<string>()
  let hasMore = false
  let unanswered = 0
  const reset = (did: string): void => {
    if (!cursors.delete(did)) return
    changes.push({ action: 'reset', did })
    hasMore = true
  }
  for (const did of cursors.keys()) if (!owners.includes(did)) reset(did)

  const limit = Math.ceil((params.limit ?? CHANGES_LIMIT) / Math.max(1, owners.length))
  const waitMs = (changes.length === 0 && params.waitMs) || 0
  const askOne = async (owner: string, answered: AbortSignal): Promise<void> => {
    try {
      const page = await call(connection, calls.listChanges, {
        owner,
        params: {
          collection: params.collection,
          subjects: [owner],
          namedOnly: params.namedOnly,
          cursor: cursors.get(owner),
          limit,
          waitMs,
        },
        signal: answered,
        timeoutMs: OWNER_TIMEOUT_MS + waitMs,
      })
      const isOwn = ({ did, uri }: Change): boolean =>
        did === owner && (!uri || positionOfUri({ uri }).owner === owner)
      if (!page.changes.every(isOwn)) throw invalidAnswer()
      changes.push(...page.changes)
      if (page.changes.length > 0 || cursors.has(owner)) cursors.set(owner, page.cursor)
      hasMore ||= page.hasMore
      if (page.unreachable?.length) unreachable.add(owner)
    } catch (error) {
      if (signal?.aborted) throw error
      if (needsFixing(error)) throw error
      if (isPearError(error, 'InvalidCursor') || isOwnerGone(error)) reset(owner)
      else if (answered.aborted) hasMore = true
      // If no call got an answer, it is the user's own network or host that is away.
      else if (isNetworkError(error) && ++unanswered === owners.length) throw error
      else unreachable.add(owner)
    }
  }
  await withDeadline(undefined, signal, (answered, _, abort) =>
    Promise.all(
      owners.map(async (owner) => {
        await askOne(owner, answered)
        if (waitMs && changes.length > 0) abort()
      }),
    ).finally(abort),
  )
  return {
    changes,
    cursor: JSON.stringify(Object.fromEntries(cursors)),
    hasMore,
    ...(unreachable.size > 0 && { unreachable: [...unreachable].sort() }),
  }
}

export function parseCursor(cursor = '{}'): object {
  try {
    return { ...JSON.parse(cursor) }
  } catch {
    throw new PearError(400, 'InvalidCursor', 'The cursor is damaged, or from another host')
  }
}

function isNetworkError(error: unknown): boolean {
  return !(error instanceof PearError) && (error as Error)?.name !== 'AbortError'
}
