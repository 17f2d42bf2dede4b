import { isValidRecordKey } from '@atproto/syntax'
import { network } from '../../../../codegen/index.js'
import { type RecordKey, splitRecordUri } from '../../../protocol/ids.js'
import { type ListPage, compareListed, listCursor } from '../../../protocol/list-order.js'
import { rankOf } from '../../../protocol/roles.js'
import { isNamed } from '../../errors.js'
import { cidOfCbor, jsonToCbor } from '../../formats/data-model.js'
import {
  formatMicros,
  isCanonicalClique,
  parseGrantees,
  parseMicros,
} from '../../formats/identifiers.js'
import { isOwnerGone, nonsense, outputOf } from '../../peers/answers.js'
import type { HostGroup, RemoteCall, RemoteHosts } from '../../peers/remote-hosts.js'
import { pacer } from '../../util/async.js'
import type { ListQuery } from './list-local.js'
import type { ReadableRecord } from './record-query.js'

export interface RemoteList {
  pages: ListPage<ReadableRecord>[]
  unreachable: string[]
}

type Asked = { owners: string[]; collection: string }

interface Sent {
  uri?: string
  cid?: string
  value?: object
  updatedAt?: string
  receivedAt?: string
  permissions?: object[]
  createdBy?: string
  updatedBy?: string
  clique?: string
  role?: string
}

const { repo } = network.habitat

/** Reads records from their owner's host, and accepts only that owner's, with CIDs that match. */
export class RemoteRecords {
  constructor(private readonly hosts: RemoteHosts) {}

  async get(reader: string, key: RecordKey, includePermissions: boolean): Promise<ReadableRecord> {
    const { owner, collection, rkey } = key
    const params = { repo: owner, collection, rkey, includePermissions }
    const record = verifiedRecord(
      { owners: [owner], collection },
      await this.hosts.query(repo.getRecord.main, { as: reader, to: owner, params }),
    )
    if (record.rkey !== rkey) throw nonsense()
    return record
  }

  /** One page from each host. With `isSole`, it is an error if the one owner is inactive. */
  async list(
    reader: string,
    owners: string[],
    query: ListQuery,
    isSole: boolean,
  ): Promise<RemoteList> {
    const result: RemoteList = { pages: [], unreachable: [] }
    const listOne = async (owner: string): Promise<void> => {
      try {
        const call = { as: reader, to: owner, params: paramsOf([owner], query) }
        const sent = await this.hosts.query(repo.listRecords.main, call)
        result.pages.push(await verifiedPage([owner], query, sent))
        if (sent.unreachable?.length) result.unreachable.push(owner)
      } catch (error) {
        if (isSole && isNamed(error, 'RepoTakendown', 'RepoDeactivated')) throw error
        if (!isOwnerGone(error)) result.unreachable.push(owner)
      }
    }
    // Resolves to the owners who are left to be asked one by one, which also follows a move.
    const listTogether = async ({ origin, dids }: HostGroup): Promise<string[]> => {
      if (!origin || dids.length === 1 || !(await this.hosts.takesBatches(origin))) return dids
      const call = { as: reader, origin, params: paramsOf(dids, query) }
      const sent = outputOf(
        repo.listRecords.main,
        await this.hosts.sendToHost(repo.listRecords.$nsid, call),
      )
      const page = await verifiedPage(dids, query, sent)
      result.pages.push(page)
      const named = dids.filter((did) => sent.unreachable?.includes(did))
      const listed = new Set(page.records.map(({ owner }) => owner))
      result.unreachable.push(...named.filter((did) => listed.has(did)))
      return named.filter((did) => !listed.has(did))
    }
    const listGroup = async (group: HostGroup): Promise<unknown> => {
      const left = await listTogether(group).catch(() => {
        result.unreachable.push(...group.dids)
        this.hosts.doubt(group.dids)
        return []
      })
      return Promise.all(left.map(listOne))
    }
    await Promise.all((await this.hosts.groupByHost(owners)).map(listGroup))
    return result
  }
}

function paramsOf(subjects: string[], query: ListQuery): RemoteCall['params'] {
  const { collection, limit, after, reverse, since, includePermissions, namedOnly } = query
  return {
    collection,
    subjects,
    limit,
    reverse,
    includePermissions,
    namedOnly: namedOnly || undefined,
    cursor: after && listCursor(after),
    since: since === undefined ? undefined : formatMicros(since),
  }
}

async function verifiedPage(
  owners: string[],
  { collection, limit, after, reverse }: ListQuery,
  page: { records: Sent[]; cursor?: string },
): Promise<ListPage<ReadableRecord>> {
  const hasMore = page.cursor !== undefined
  if (page.records.length > limit || (hasMore && page.records.length === 0)) throw nonsense()
  const records: ReadableRecord[] = []
  const pause = pacer()
  for (const sent of page.records) {
    const record = verifiedRecord({ owners, collection }, sent)
    const previous = records.at(-1) ?? after
    if (previous && compareListed(previous, record, reverse) >= 0) throw nonsense()
    records.push(record)
    await pause()
  }
  return { records, hasMore }
}

export function keyOfSent({ owners, collection }: Asked, { uri = '' }: Sent): RecordKey {
  const key = splitRecordUri(uri)
  if (
    !key ||
    !owners.includes(key.owner) ||
    key.collection !== collection ||
    !isValidRecordKey(key.rkey)
  )
    throw nonsense()
  return key
}

export function verifiedRecord(asked: Asked, sent: Sent): ReadableRecord {
  const { cid, value, updatedAt, permissions, createdBy, updatedBy, clique, role } = sent
  if (!value || cid !== cidOfCbor(jsonToCbor(value)).toString()) throw nonsense()
  if (clique && !isCanonicalClique(clique)) throw nonsense()
  return {
    ...keyOfSent(asked, sent),
    cid,
    createdBy,
    updatedBy,
    clique,
    role: rankOf(role),
    json: JSON.stringify(value),
    updatedAt: updatedAt ? parseMicros(updatedAt) : 0,
    receivedAt: sent.receivedAt ? parseMicros(sent.receivedAt) : undefined,
    grantees: permissions && parseGrantees(permissions).map((grantee) => ({ grantee })),
  }
}
