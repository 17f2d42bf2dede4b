import { network } from '../../../../codegen/index.js'
import {
  compareQueried,
  type Count,
  cursorFor,
  type QueryCursor,
  type QueryPart,
} from '../../../protocol/query-pages.js'
import { featureOfQuery, isScalar, sortFields } from '../../../protocol/query.js'
import { isNamed } from '../../errors.js'
import type { OutboundResponse } from '../../host/outbound.js'
import { isOwnerGone, nonsense, outputOf } from '../../peers/answers.js'
import { type HostGroup, RemoteHosts } from '../../peers/remote-hosts.js'
import { pacer } from '../../util/async.js'
import { queriedOf } from '../indexes/queried.js'
import { verifiedRecord } from '../records/remote-records.js'
import { type Asked, type Found, parseQueryCursor } from './asked.js'
import { Matcher } from './matcher.js'

export interface RemoteAnswers<T> {
  answers: [source: string, answer: T][]
  unreachable: string[]
}

const { queryRecords, countRecords } = network.habitat.repo
const COUNT_TIMEOUT_MS = 9000
const LONGEST_CURSOR = 200_000

/** Asks other hosts, and accepts only records of the owners that it named, which match and are in order. */
export class RemoteQueries {
  constructor(private readonly hosts: RemoteHosts) {}

  /** Whether the account's host is known to run Pear, in a release without that feature. */
  async lacksFinding(did: string): Promise<boolean> {
    const features = await this.hosts
      .originOf(did)
      .then((origin) => this.hosts.features.of(origin, 'finding'))
      .catch(() => undefined)
    return features?.includes('finding') === false
  }

  find(
    reader: string,
    owners: string[],
    asked: Asked,
    limit: number,
    from: QueryCursor,
  ): Promise<RemoteAnswers<QueryPart<Found>>> {
    return this.#ask(queryRecords.$nsid, reader, owners, asked, {
      more: (source) => ({
        ...sortFields(asked.sort),
        limit,
        cursor: JSON.stringify(cursorFor(source, from)),
      }),
      async read(response, subjects) {
        const sent = outputOf(queryRecords.main, response)
        if (sent.records.length > limit || (sent.cursor?.length ?? 0) > LONGEST_CURSOR)
          throw nonsense()
        const cursor = sent.cursor === undefined ? undefined : parseQueryCursor(sent.cursor)
        if (cursor && from.after && (!cursor.after || compareQueried(cursor.after, from.after) < 0))
          throw nonsense()
        const records: Found[] = []
        const [matcher, pause] = [new Matcher(asked, reader), pacer()]
        for (const one of sent.records) {
          const verified = verifiedRecord({ owners: subjects, collection: asked.collection }, one)
          const queried = queriedOf(verified, one.value)
          const record = { ...verified, key: asked.keyOf(queried) }
          const previous = records.at(-1) ?? from.after
          if (!asked.passes(queried) || (previous && compareQueried(previous, record) >= 0))
            throw nonsense()
          // A host of an earlier release cuts a few rare texts into other words.
          if (await matcher.matches(queried)) records.push(record)
          await pause()
        }
        return [{ records, cursor }, sent.unreachable]
      },
    })
  }

  count(reader: string, owners: string[], asked: Asked): Promise<RemoteAnswers<Count>> {
    return this.#ask(countRecords.$nsid, reader, owners, asked, {
      timeoutMs: COUNT_TIMEOUT_MS,
      more: () => ({ sum: asked.sum, groupBy: asked.groupBy }),
      async read(response) {
        const sent = outputOf(countRecords.main, response)
        const count = sent as Count
        if (
          count.count < 0 ||
          count.groups?.some((group) => !isScalar(group.value) || group.count < 0)
        )
          throw nonsense()
        return [count, sent.unreachable]
      },
    })
  }

  async #ask<T>(
    nsid: string,
    reader: string,
    owners: string[],
    asked: Asked,
    call: {
      timeoutMs?: number
      more(source: string): object
      read(
        response: OutboundResponse,
        subjects: string[],
      ): Promise<[answer: T, unreachable?: string[]]>
    },
  ): Promise<RemoteAnswers<T>> {
    const { collection, where, search, compare, namedOnly, subjects: named } = asked
    const result: RemoteAnswers<T> = { answers: [], unreachable: [] }
    const askGroup = async ({ origin, dids }: HostGroup): Promise<void> => {
      const [source] = dids as [string]
      const body = {
        collection,
        subjects: dids,
        where,
        search,
        compare,
        namedOnly,
        ...call.more(source),
      }
      const request = {
        as: reader,
        body,
        needs: featureOfQuery(asked),
        explainsRefusals: true,
        timeoutMs: call.timeoutMs,
      } as const
      try {
        const response = await (dids.length > 1
          ? this.hosts.sendToHost(nsid, { ...request, origin: origin! })
          : this.hosts.send(nsid, { ...request, to: source }))
        const [answer, unreachable = []] = await call.read(response, dids)
        const missed = dids.filter((did) => unreachable.includes(did))
        // One may be deleted or have moved, which only a call about them alone can tell.
        if (dids.length > 1 && missed.length > 0) return void (await askAlone(dids))
        result.answers.push([source, answer])
        result.unreachable.push(...missed)
      } catch (error) {
        if (
          isNamed(error, 'IndexNeeded', 'CountTooLarge') ||
          (named?.length === 1 && isNamed(error, 'RepoTakendown', 'RepoDeactivated'))
        )
          throw error
        if (dids.length > 1) this.hosts.doubt(dids)
        if (!isOwnerGone(error)) result.unreachable.push(...dids)
      }
    }
    const askAlone = (dids: string[]): Promise<unknown> =>
      Promise.all(dids.map((did) => askGroup({ dids: [did] })))
    const askHost = async (group: HostGroup): Promise<unknown> => {
      const isTogether =
        group.origin &&
        group.dids.length > 1 &&
        (await this.hosts.takesBatches(group.origin).catch(() => false))
      return isTogether ? askGroup(group) : askAlone(group.dids)
    }
    await Promise.all((await this.hosts.groupByHost(owners)).map(askHost))
    return result
  }
}
