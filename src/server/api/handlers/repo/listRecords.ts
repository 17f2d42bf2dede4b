import { isValidDid, isValidRecordKey } from '@atproto/syntax'
import { listCursor } from '../../../../protocol/list-order.js'
import { invalidCursor } from '../../../errors.js'
import { parseCollection, parseMicros } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { RawJson } from '../../http/respond.js'
import { ifAny, recordJson } from '../../shapes.js'

function parsePosition(cursor: string): { rkey: string; owner: string } {
  const [rkey = '', owner = '', extra] = cursor.split('/')
  if (!isValidRecordKey(rkey) || !isValidDid(owner) || extra !== undefined) throw invalidCursor()
  return { rkey, owner }
}

export default defineMethod('repo.listRecords', {
  async handle({ caller, params }, { recordReader }) {
    const { records, hasMore, unreachable } = await recordReader.list(caller, params.subjects, {
      collection: parseCollection(params.collection),
      limit: params.limit,
      namedOnly: params.namedOnly,
      reverse: params.reverse,
      includePermissions: params.includePermissions,
      after: params.cursor === undefined ? undefined : parsePosition(params.cursor),
      since: params.since && parseMicros(params.since),
    })
    const cursor = hasMore ? listCursor(records.at(-1)!) : undefined
    const listed = records.map((record) => recordJson(record, 'listed'))
    return RawJson.with(
      { cursor, unreachable: ifAny(unreachable) },
      'records',
      RawJson.list(listed),
    )
  },
})
