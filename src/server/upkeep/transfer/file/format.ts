// The export file. docs/migration.md describes it.
import type { Cid } from '@atproto/lex-data'
import { l } from '@atproto/lex-schema'
import { UPDATE_BYTES } from '../../../../protocol/documents.js'
import { ROLES, type Role, roleAt } from '../../../../protocol/roles.js'
import { REMEMBERED_KEYS } from '../../../features/cliques/chosen-keys.js'
import { MOST_BARRED } from '../../../features/cliques/invite-rows.js'
import { MOST_CLIQUE_SHARERS } from '../../../features/cliques/joined-cliques.js'
import { BATCH_ROWS } from '../../../limits.js'
import { MOST_ORIGINS } from '../../../store/lineage.js'
import type { Rank } from '../../../store/sql/schema.js'

export const MANIFEST_TYPE = 'network.habitat.repo.exportRepo#manifest'
// A reader that knows nothing of `lineage` and stamps still imports these files, by only adding.
export const FORMAT_VERSION = 1
export const BLOB_CHUNK_BYTES = 256 * 1024

export interface Block {
  cid: Cid
  bytes: Uint8Array
}

const did = l.string({ format: 'did' })
const collection = l.string({ format: 'nsid' })
const rkey = l.string({ format: 'record-key' })
const id = l.string({ maxLength: 500 })
const count = l.integer({ minimum: 0 })
const time = l.integer({ minimum: 0, maximum: 253_402_300_799_999 })
const token = l.regexp(/^[\w-]{1,64}$/)
const role = l.optional(l.enum(ROLES))
const stamp = l.optional(l.string({ maxLength: 40 }))

export const manifestSchema = l.object({
  $type: l.literal(MANIFEST_TYPE),
  version: l.integer(),
  did,
  pages: l.array(l.cid()),
  cliqueOwners: l.optional(l.array(did, { maxLength: MOST_CLIQUE_SHARERS })),
  usedCliqueKeys: l.optional(l.array(token, { maxLength: REMEMBERED_KEYS })),
  /** What a new host must be told of a home whose old host is gone. An import takes nothing from it. */
  home: l.optional(
    l.object({
      name: l.optional(l.string()),
      collections: l.array(collection),
      stewards: l.array(did),
      isOwn: l.optional(l.boolean()),
      rotationKeys: l.optional(l.array(l.object({ steward: did, key: l.string() }))),
    }),
  ),
  lineage: l.optional(
    l.object({
      seen: l.array(l.object({ origin: count, clock: count }), { maxLength: MOST_ORIGINS }),
      untracedUntil: count,
      withheld: l.array(l.object({ collection, rkey, cid: l.cid() })),
    }),
  ),
})

export type Manifest = l.Infer<typeof manifestSchema>
export type FileLineage = NonNullable<Manifest['lineage']>

function page<const Kind extends string, Item extends l.Validator>(kind: Kind, item: Item) {
  return l.object({ kind: l.literal(kind), items: l.array(item, { maxLength: BATCH_ROWS }) })
}

export const pageSchema = l.discriminatedUnion('kind', [
  page(
    'cliques',
    l.object({
      clique: id,
      name: l.optional(l.string({ maxLength: 256 })),
      madeBy: l.optional(id),
      collections: l.optional(l.array(collection, { maxLength: 100 })),
      stamp,
    }),
  ),
  // Members of nested cliques are listed as `inherited`, for a reader that knows no nesting.
  page('members', l.object({ clique: id, did, role, inherited: l.optional(l.boolean()), stamp })),
  page('nestings', l.object({ clique: id, inner: id, role, stamp })),
  page(
    'invites',
    l.object({
      clique: id,
      id: token,
      role,
      createdBy: did,
      uses: count,
      maxUses: count,
      expiresAt: time,
      barred: l.array(token, { maxLength: MOST_BARRED }),
      stamp,
    }),
  ),
  page(
    'permissions',
    l.object({
      collection,
      rkey: l.string(),
      grantee: id,
      effect: l.enum(['allow', 'deny']),
      expiresAt: l.optional(time),
      role,
      stamp,
    }),
  ),
  page('blobs', l.object({ cid: l.cid(), mimeType: id, size: count, storedBy: l.optional(did) })),
  page(
    'records',
    l.object({
      collection,
      rkey,
      cid: l.cid(),
      updatedAt: count,
      receivedAt: l.optional(count),
      createdBy: l.optional(did),
      updatedBy: l.optional(did),
      clique: l.optional(id),
      stamp,
    }),
  ),
  page(
    'clients',
    l.object({
      id: token,
      did,
      last: count,
      at: time,
      refused: l.array(l.object({ n: count, error: token }), { maxLength: 100 }),
    }),
  ),
  page(
    'settings',
    l.object({
      collection,
      keepVersions: l.integer({ minimum: 0, maximum: 1000 }),
      indexes: l.array(l.string({ minLength: 1, maxLength: 200 }), { maxLength: 8 }),
      stamp,
    }),
  ),
  // The value is JSON text, because a release without the feature `history` would stop at a block that follows the page.
  page(
    'versions',
    l.object({
      collection,
      rkey,
      at: count,
      until: count,
      json: l.optional(l.string()),
      createdBy: l.optional(did),
      updatedBy: l.optional(did),
      clique: l.optional(id),
      heldUntil: l.optional(time),
      stamp,
    }),
  ),
  // A document's snapshot and the updates after it, in order. `cid` and `receivedAt` say which record it is of.
  page(
    'documents',
    l.object({
      collection,
      rkey,
      cid: l.optional(id),
      receivedAt: l.optional(count),
      deletedAt: l.optional(count),
      data: l.string({ maxLength: Math.ceil((UPDATE_BYTES * 4) / 3) }),
      updatedBy: l.optional(did),
      at: time,
      stamp,
    }),
  ),
  page('shares', l.object({ did, collection })),
  page('mutes', l.object({ did, stamp })),
  page('blocks', l.object({ did, since: time, stamp })),
])

export type ExportPage = l.Infer<typeof pageSchema>
export type ItemOf<Kind extends ExportPage['kind']> = Extract<
  ExportPage,
  { kind: Kind }
>['items'][number]

type FirstKind = 'cliques' | 'members' | 'permissions' | 'blobs' | 'records' | 'shares' | 'mutes'

/** Never wrapped. A release that knows neither must refuse the file, or it would let people back in, and lose text. */
type BindingKind = 'blocks' | 'documents'

const LATER_KINDS: unknown[] = Object.keys({
  nestings: true,
  invites: true,
  clients: true,
  settings: true,
  versions: true,
} satisfies Record<Exclude<ExportPage['kind'], FirstKind | BindingKind>, true>)

/** A release without the feature `roles` refuses a kind that it does not know, so such a page travels inside an empty one. */
export function wrapped(page: ExportPage): object {
  return LATER_KINDS.includes(page.kind) ? { kind: 'members', items: [], later: page } : page
}

export function unwrapped(page: unknown): unknown {
  const { later } = (page ?? {}) as { later?: { kind?: unknown } }
  return LATER_KINDS.includes(later?.kind) ? later : page
}

/** Left out for a reader, so that an account with no roles has the file that it always had. */
export function roleField(rank: Rank): Role | undefined {
  return rank > 0 ? roleAt(rank) : undefined
}
