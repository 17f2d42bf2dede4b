import { sql } from 'kysely'
import { cliqueOwner, collectionUri } from '../../../protocol/ids.js'
import type { Database } from '../../store/sql/database.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import type { FeedKey } from './cursors.js'
import type { FeedStep } from './feed.js'

const selectJoinedCliques = statement((p: Slots<{ reader: string }>, _, dialect) => {
  const joined = sql`select clique from member m
    where did = ${p.reader} and ${dialect.via('member_by_did', 'm')}`
  return sql<{ clique: string }>`
    ${joined} and clique < 'clique:' || ${p.reader} || '/'
    union all ${joined} and clique > 'clique:' || ${p.reader} || '0'`
})

// A timer takes no longer delay, and an expiry may be years away.
const LONGEST_SLEEP_MS = 86_400_000

export interface Wait {
  /** From before the step, so that nothing in between is missed. */
  mark: number
  deadline: number
  ended: AbortSignal
}

/** Resolves when a feed that had nothing to say may have. True if it was another host that said so. */
export async function waitForNews(
  db: Database,
  key: FeedKey,
  { watch }: FeedStep,
  { mark, deadline, ended }: Wait,
): Promise<boolean> {
  const joined = (await db.all(selectJoinedCliques, key)).map(({ clique }) => clique)
  const topics = [key.reader, ...joined].concat(
    watch.foreignCliques.flatMap((clique) => [clique, cliqueOwner(clique)]),
    watch.local.flatMap((owner) => [owner, collectionUri(owner, key.collection)]),
  )
  if (ended.aborted) return false
  const ms = Math.max(0, Math.min(Math.min(deadline, watch.until) - Date.now(), LONGEST_SLEEP_MS))
  const { promise: news, resolve } = Promise.withResolvers<boolean>()
  const wake = (): void => resolve(false)
  const timer = setTimeout(wake, ms).unref()
  const stops = [
    db.signals.subscribe(topics, mark, wake),
    ...watch.remote.map((wait) => wait(() => resolve(true), ms)),
  ]
  ended.addEventListener('abort', wake)
  const isRemote = await news
  clearTimeout(timer)
  for (const stop of stops) stop()
  ended.removeEventListener('abort', wake)
  return isRemote
}
