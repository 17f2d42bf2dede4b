import {
  type Count,
  cursorFor,
  mergeCounts,
  mergeParts,
  type QueryCursor,
  type QueryPart,
} from '../../../protocol/query-pages.js'
import type { Caller } from '../../access/callers/caller.js'
import { Subjects } from '../../access/subjects.js'
import { Viewpoints } from '../../access/viewpoints.js'
import { LIMITS } from '../../limits.js'
import type { Store } from '../../store/encryption/store.js'
import { breathe, chunkedBySize } from '../../util/async.js'
import { ReadLog } from '../audit/read-log.js'
import { type Asked, type Found, positionOf } from './asked.js'
import { Candidates } from './candidates.js'
import { checkedCount, countSource } from './local-count.js'
import { readPart } from './local-page.js'
import { type RemoteAnswers, RemoteQueries } from './remote-queries.js'
import { type Source, sourcesFor } from './sources.js'

type Covered<T> = T & { unreachable: string[] }

/** Finds and counts records, over the same owners as listRecords. docs/queries.md has the rules. */
export class Queries {
  constructor(
    private readonly db: Store,
    private readonly subjects: Subjects,
    private readonly viewpoints: Viewpoints,
    private readonly remote: RemoteQueries,
    private readonly readLog: ReadLog,
  ) {}

  async find(
    caller: Caller,
    asked: Asked,
    limit: number,
    from: QueryCursor,
  ): Promise<Covered<QueryPart<Found>>> {
    const here = cursorFor('', from)
    let local: QueryPart<Found> = { records: [] }
    const listed = new Set<string>()
    const { answers, unreachable } = await this.#cover(
      caller,
      { ...asked, limit },
      (owners, narrowed) => this.remote.find(caller.did, owners, narrowed, limit, from),
      // Merged as they come, so that memory follows the page and not the number of owners.
      async (source, candidates) => {
        const part = await readPart(source, candidates, asked, limit, cursorFor(source.id, here))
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
    const counts: Count[] = []
    const counted = new Set<string>()
    const { answers, unreachable } = await this.#cover(
      caller,
      asked,
      (owners, narrowed) => this.remote.count(caller.did, owners, narrowed),
      async (source) => void counts.push(await countSource(source, asked, counted)),
    )
    this.readLog.noteList(caller.did, counted, asked.collection)
    return {
      ...checkedCount(mergeCounts([...counts, ...answers.map(([, count]) => count)], asked)),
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
    await breathe()
    const subjects = await this.subjects.parse(asked.subjects)
    const namedOnly = asked.namedOnly || !subjects
    const { local, remote, unreachable, inactive } = await this.subjects.owners(
      caller,
      collection,
      subjects,
    )
    if (subjects?.length === 1) for (const error of inactive.values()) throw error
    const [outlook, elsewhere] = await Promise.all([
      this.viewpoints
        .foreignGrants(caller.did, local, collection)
        .then((grants) => this.viewpoints.through(caller.did, grants)),
      askRemote(remote, { ...asked, subjects, namedOnly }),
    ])
    await breathe()
    await this.db.snapshot(async (tx) => {
      const candidates = new Candidates(
        tx,
        { ...outlook, now: Date.now(), namedOnly: namedOnly ? 1 : 0 },
        collection,
        asked.limit && asked.limit + 1,
      )
      for await (const source of sourcesFor(tx, this.db.vault, candidates, local, asked))
        await readLocal(source, candidates)
    })
    const inDoubt = outlook.unanswered.map(({ owner }) => owner)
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
