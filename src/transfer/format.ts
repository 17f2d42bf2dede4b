// The export file. docs/migration.md describes it.
import type { Cid } from '@atproto/lex-data'
import { l } from '@atproto/lex-schema'
import { BATCH_ROWS } from '../limits.js'

export const MANIFEST_TYPE = 'network.habitat.repo.exportRepo#manifest'
export const FORMAT_VERSION = 1
export const BLOB_CHUNK_BYTES = 256 * 1024

export interface Block {
  cid: Cid
  bytes: Uint8Array
}

export const manifestSchema = l.object({
  $type: l.literal(MANIFEST_TYPE),
  version: l.integer(),
  did: l.string({ format: 'did' }),
  pages: l.array(l.cid()),
})

const did = l.string({ format: 'did' })
const collection = l.string({ format: 'nsid' })
const id = l.string({ maxLength: 500 })

function page<const Kind extends string, Item extends l.Validator>(kind: Kind, item: Item) {
  return l.object({ kind: l.literal(kind), items: l.array(item, { maxLength: BATCH_ROWS }) })
}

export const pageSchema = l.discriminatedUnion('kind', [
  page('cliques', l.object({ clique: id, name: l.optional(l.string({ maxLength: 256 })) })),
  page('members', l.object({ clique: id, did })),
  page(
    'permissions',
    l.object({
      collection,
      rkey: l.string(),
      grantee: id,
      effect: l.enum(['allow', 'deny']),
      expiresAt: l.optional(l.integer({ minimum: 0, maximum: 253_402_300_799_999 })),
    }),
  ),
  page('blobs', l.object({ cid: l.cid(), mimeType: id, size: l.integer({ minimum: 0 }) })),
  page(
    'records',
    l.object({
      collection,
      rkey: l.string({ format: 'record-key' }),
      cid: l.cid(),
      updatedAt: l.integer({ minimum: 0 }),
    }),
  ),
  page('shares', l.object({ did, collection })),
  page('mutes', l.object({ did })),
])

export type ExportPage = l.Infer<typeof pageSchema>
export type ItemOf<Kind extends ExportPage['kind']> = Extract<
  ExportPage,
  { kind: Kind }
>['items'][number]
