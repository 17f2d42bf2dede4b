import {
  type Count,
  cursorFor,
  mergeCounts,
  mergeParts,
  type QueryCursor,
  type QueryPart,
} from '../../../protocol/query-pages.js'
import type { Caller } from '../../access/callers/caller.js'
import { PrincipalResolver } from '../../access/principals.js'
import type { Principal } from '../../access/rule.js'
import { Subjects, grantors, readersOf } from '../../access/subjects.js'
import { LIMITS } from '../../limits.js'
import type { Store } from '../../store/encryption/store.js'
import type { Reader } from '../../store/sql/database.js'
import type { AccountLimiter } from '../../util/account-limiter.js'
import { yieldToEventLoop, chunkedBySize, pacer } from '../../util/async.js'
import { ReadLog } from '../audit/read-log.js'
import { type Asked, type Found, positionOf } from './asked.js'
import { Candidates } from './candidates.js'
import { checkedCount, countSource } from './local-count.js'
import { readPart } from './local-page.js'
import { Matcher } from './matcher.js'
import { type RemoteAnswers, RemoteQueries } from './remote-queries.js'
import { type Source, sourcesFor } from './sources.js'

type Covered<T> = T & { unreachable: string[] }

/** Finds and counts records, over the same owners as listRecords. docs/queries.md has the rules. */
export class Queries {
  constructor(
    private readonly db: Store,
    private readonly subjects: Subjects,
    private readonly principals: PrincipalResolver,
    private readonly remote: RemoteQueries,
    private readonly readLog: ReadLog,
    private readonly limiter: AccountLimiter,
  ) {}

  async find(
    caller: Caller,
    asked: Asked,
    limit: number,
    from: QueryCursor,
  ): Promise<Covered<QueryPart<Found>>> {
    const here = cursorFor('', from)
    let local: QueryPart<Found> = { records: [] }
    const isReleased =
      asked.search && !caller.hasSession && (await this.remote.lacksFinding(caller.did))
    const matcher = new Matcher(asked, caller.did, isReleased ? asked.search : undefined)
    const listed = new Set<string>()
    const { answers, unreachable } = await this.#cover(
      caller,
      { ...asked, limit },
      (owners, narrowed) => this.remote.find(caller.did, owners, narrowed, limit, from),
      // Merged as they come, so that memory follows the page and not the number of owners.
      async (source, candidates) => {
        const part = await readPart(
          source,
          candidates,
          asked,
          matcher,
          limit,
          cursorFor(source.id, here),
        )
        for (const { owner } of part.records) listed.add(owner)
        const before: QueryPart<Found> = {
          records: local.records,
          cursor: local.cursor && { after: local.cursor.after },
        }
        local = withinPage(
          mergeParts(
            [
              ['', before],
              [source.id, part],
            ],
            local.cursor ?? here,
            positionOf,
            limit,
          ),
          here,
        )
      },
    )
    const page = withinPage(mergeParts([['', local], ...answers], from, positionOf, limit), from)
    this.readLog.noteList(
      caller.did,
      page.records.map(({ owner }) => owner).filter((did) => listed.has(did)),
      asked.collection,
    )
    return { ...page, unreachable }
  }

  async count(caller: Caller, asked: Asked): Promise<Covered<Count>> {
    let local: Count = { count: 0 }
    const matcher = new Matcher(asked, caller.did)
    const counted = new Set<string>()
    const { answers, unreachable } = await this.#cover(
      caller,
      asked,
      (owners, narrowed) => this.remote.count(caller.did, owners, narrowed),
      // Merged as they come, so that the limit on groups holds for all owners together.
      async (source) => {
        const part = await countSource(source, asked, matcher, counted)
        local = checkedCount(mergeCounts([local, part], asked))
      },
    )
    this.readLog.noteList(caller.did, counted, asked.collection)
    return {
      ...checkedCount(mergeCounts([local, ...answers.map(([, count]) => count)], asked)),
      unreachable,
    }
  }

  async #cover<T>(
    caller: Caller,
    asked: Asked & { limit?: number },
    askRemote: (owners: string[], asked: Asked) => Promise<RemoteAnswers<T>>,
    readLocal: (source: Source, candidates: Candidates) => Promise<void>,
  ): Promise<RemoteAnswers<T>> {
    const { collection } = asked
    // A process's first query also compiles its code and its statements, so each stage gets a turn of its own.
    await yieldToEventLoop()
    const subjects = await this.subjects.parse(asked.subjects)
    const namedOnly = asked.namedOnly || !subjects
    const owners = await this.subjects.owners(caller, collection, subjects)
    const { remote, unreachable, inactive } = owners
    if (subjects?.length === 1) for (const error of inactive.values()) throw error
    const [resolved, elsewhere] = await Promise.all([
      this.principals
        .foreignGrants(caller.did, grantors(owners), collection)
        .then((grants) => this.principals.resolve(caller.did, grants)),
      askRemote(remote, { ...asked, subjects, namedOnly }),
    ])
    await yieldToEventLoop()
    const pause = pacer()
    const read = async (tx: Reader): Promise<void> => {
      const now = this.principals.clock.now()
      const principal: Principal = { ...resolved, now, namedOnly: namedOnly ? 1 : 0 }
      for (const [reader, some] of readersOf(principal, owners)) {
        const candidates = new Candidates(tx, reader, collection, asked.limit && asked.limit + 1)
        for await (const source of sourcesFor(tx, this.db.vault, candidates, some, asked)) {
          // The cursor keeps each source's state under its id.
          const id = reader === principal ? source.id : `steward ${reader.reader}`
          await readLocal({ ...source, id }, candidates)
          await pause()
        }
      }
    }
    await this.limiter.run(caller.did, () => this.db.snapshot(read))
    const inDoubt = resolved.unanswered.map(({ owner }) => owner)
    return {
      answers: elsewhere.answers,
      unreachable: [...new Set([...unreachable, ...elsewhere.unreachable, ...inDoubt])].sort(),
    }
  }
}

function withinPage(page: QueryPart<Found>, from: QueryCursor): QueryPart<Found> {
  const [records = []] = chunkedBySize(page.records, Infinity, LIMITS.pageBytes, ({ json }) =>
    Buffer.byteLength(json),
  )
  return records.length === page.records.length
    ? page
    : { records, cursor: { ...(page.cursor ?? from), after: positionOf(records.at(-1)!) } }
}
