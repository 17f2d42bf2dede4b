// Which versions a change of a record makes and drops. docs/queries.md has the rules.

import { sql } from 'kysely'
import type { RecordKey } from '../../../protocol/ids.js'
import { RANK } from '../../../protocol/roles.js'
import { mayByOwnership } from '../../access/policy.js'
import { BATCH_BYTES, BATCH_ROWS } from '../../limits.js'
import type { RecordHead } from '../../store/lookups.js'
import type { Reader } from '../../store/sql/database.js'
import { int, matches, type Slots, statement } from '../../store/sql/statement.js'
import type { Transactor } from '../../store/transactor.js'
import type { WriteContext } from '../../store/write-context.js'
import { chunkedBySize } from '../../util/async.js'
import { configOf } from '../indexes/config.js'
import { selectStoredValue } from '../indexes/term-rows.js'
import {
  addVersion,
  removeVersion,
  updateHold,
  VERSION_HEAD,
  type VersionHead,
} from './version-rows.js'

const HOLD_MS = 30 * 86_400_000
/** After `keepVersions` has been lowered, several writes share the work. */
const STEP = { rows: BATCH_ROWS / 4, bytes: 4 * BATCH_BYTES }

/** What becomes of a record's earlier versions when the present value joins them. */
export interface Retention {
  dropped: VersionHead[]
  /** These are being pushed out too, but are not the writer's to drop. */
  held: VersionHead[]
}

const selectNewestBeyond = statement(
  (p: Slots<RecordKey & { keep: number }>) => sql<{ at: number }>`
    select at from version where ${matches(p, 'owner', 'collection', 'rkey')}
    order by at desc limit 1 offset ${int(p.keep)}`,
)

/** The two that the next change can push out, since a deletion adds two rows. */
const selectLastKept = statement(
  (p: Slots<RecordKey & { skip: number }>) => sql<VersionHead>`
    select ${VERSION_HEAD} from version where ${matches(p, 'owner', 'collection', 'rkey')}
    order by at desc limit 2 offset ${int(p.skip)}`,
)

const selectNotHeld = statement(
  (p: Slots<RecordKey & { at: number }>, _, dialect) => sql<VersionHead>`
    select ${VERSION_HEAD} from ${sql.raw(dialect.pinned('version_by_hold', 'version v'))}
    where ${matches(p, 'owner', 'collection', 'rkey')} and held_until = 0 and at + 0 <= ${p.at}
      and ${dialect.via('version_by_hold', 'v')}
    order by at limit ${sql.lit(STEP.rows)}`,
)

const selectEndedHolds = statement(
  (p: Slots<{ owner: string; now: number }>, _, dialect) => sql<VersionHead>`
    select ${VERSION_HEAD} from ${sql.raw(dialect.pinned('version_by_hold', 'version v'))}
    where owner = ${p.owner} and held_until between 1 and ${p.now} and ${dialect.via('version_by_hold', 'v')}
    order by held_until limit ${sql.lit(STEP.rows)}`,
)

function firstStep(versions: VersionHead[]): VersionHead[] {
  return chunkedBySize(versions, STEP.rows, STEP.bytes, ({ size }) => size)[0] ?? []
}

/** For a write that replaces or deletes `old`. Undefined if its collection keeps no versions. */
export async function planRetention(
  ctx: WriteContext,
  old: RecordHead,
): Promise<Retention | undefined> {
  const { tx, author } = ctx
  const { keepVersions } = configOf(await ctx.collection(old.collection))
  if (keepVersions === 0) return undefined
  const edge = await tx.first(selectNewestBeyond, { ...old, keep: keepVersions - 1 })
  const surplus = firstStep(edge ? await tx.all(selectNotHeld, { ...old, at: edge.at }) : [])
  const mayDrop = ({ updated_by }: VersionHead): boolean =>
    updated_by === author || mayByOwnership(ctx, 'dropOthersVersions')
  // A hold that is about to end starts again, or a flood on its last day would lose that value.
  const lastKept = await tx.all(selectLastKept, { ...old, skip: Math.max(keepVersions - 2, 0) })
  const atRisk = [
    ...surplus,
    ...lastKept.slice(0, keepVersions).filter(({ held_until }) => held_until > 0),
  ]
  return { dropped: surplus.filter(mayDrop), held: atRisk.filter((one) => !mayDrop(one)) }
}

/** Runs a change of a record, and keeps what it replaces. */
export async function keepingVersion(
  ctx: WriteContext,
  old: RecordHead,
  { dropped, held }: Retention,
  isDeletion: boolean,
  change: () => Promise<void>,
): Promise<void> {
  const { tx, author, stamp } = ctx
  const counters = await ctx.collection(old.collection)
  const { json } = (await tx.first(selectStoredValue, old))!
  const clique = isDeletion ? await presentClique(ctx, old) : ''
  const seq = counters.seq + 1
  await change()
  const until = counters.touched_at
  const heldUntil = ctx.now + HOLD_MS
  const version = { ...old, at: old.updated_at, until, stamp, json, held_until: 0 }
  await addVersion(ctx, { ...version, held_until: old.updated_by === author ? 0 : heldUntil })
  if (isDeletion) {
    const deletion = { at: until, seq, cid: '', json: '', updated_by: author, clique }
    await addVersion(ctx, { ...version, ...deletion })
  }
  for (const one of dropped) await removeVersion(ctx, one)
  for (const one of held) await tx.run(updateHold, { ...one, held_until: heldUntil })
}

/** The clique that the record was made in, unless the owner has narrowed its entry since. */
export async function presentClique(ctx: WriteContext, record: RecordHead): Promise<string> {
  const entry = record.clique ? await ctx.entry({ ...record, grantee: record.clique }) : undefined
  return entry?.role === RANK.writer && entry.expires_at === null ? record.clique : ''
}

/** Drops the versions that were kept only by a hold which has now ended. */
export async function endHolds(db: Reader, transactor: Transactor, owner: string): Promise<void> {
  const ended = { owner, now: transactor.clock.now() }
  while (await db.first(selectEndedHolds, ended)) {
    await transactor.transact(owner, async (ctx) => {
      const { tx } = ctx
      for (const version of firstStep(await tx.all(selectEndedHolds, ended))) {
        if (await isSurplus(ctx, version)) await removeVersion(ctx, version)
        else await tx.run(updateHold, { ...version, held_until: 0 })
      }
    })
  }
}

async function isSurplus(ctx: WriteContext, version: VersionHead): Promise<boolean> {
  const { keepVersions } = configOf(await ctx.collection(version.collection))
  if (keepVersions === 0) return false
  // A deleted record's newest version is its deletion, which takes no value's place.
  const keep = keepVersions + ((await ctx.head(version)) ? 0 : 1)
  const edge = await ctx.tx.first(selectNewestBeyond, { ...version, keep })
  return edge !== undefined && version.at <= edge.at
}
