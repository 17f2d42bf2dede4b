// Brings in what the file has, unless this copy has seen it and has since changed or removed it.
import { rankOf } from '../../../../protocol/roles.js'
import { importBlock, selectBlock } from '../../../features/grants/blocks.js'
import { deleteEntry, isInForce, putEntry } from '../../../features/grants/entries.js'
import { setMute } from '../../../features/inbox/inbox-writer.js'
import { storeRecord } from '../../../features/records/record-rows.js'
import { clockOf } from '../../../store/lineage.js'
import { selectByKey, updateStamp } from '../../../store/sql/tables.js'
import { WriteContext } from '../../../store/write-context.js'
import { type CliqueAdditions, isDeletedClique } from './clique-additions.js'
import type { Indexed } from './file-index.js'
import type { IncomingRecord } from './import-writes.js'
import type { Sides } from './sides.js'

const selectMute = selectByKey('mute')
const restampRecord = updateStamp('record')
const restampEntry = updateStamp('entry')

const restampBlock = updateStamp('block')
const restampMute = updateStamp('mute')

/** Where both sides hold the same, the file's stamp is taken, so that its later removal counts here too. */
export class Additions {
  constructor(
    private readonly sides: Sides,
    private readonly cliques: CliqueAdditions,
    private readonly keepDeleted: boolean,
  ) {}

  async block(ctx: WriteContext, item: Indexed['blocks']): Promise<void> {
    const block = { owner: ctx.owner, did: item.did, stamp: item.stamp }
    const old = await ctx.tx.first(selectBlock, block)
    if (!old && !this.sides.here.hasSeen(item.stamp)) await importBlock(ctx, item)
    if (old && this.sides.later(old, item.stamp) !== 'here') await ctx.tx.run(restampBlock, block)
  }

  async mute(ctx: WriteContext, { did, stamp }: Indexed['mutes']): Promise<void> {
    const mute = { owner: ctx.owner, did, stamp }
    const old = await ctx.tx.first(selectMute, mute)
    if (!old && !this.sides.here.hasSeen(stamp)) await setMute(ctx, did, true, stamp)
    if (old && this.sides.later(old, stamp) !== 'here') await ctx.tx.run(restampMute, mute)
  }

  async entry(ctx: WriteContext, item: Indexed['allow']): Promise<void> {
    const { sides } = this
    const { effect, expiresAt = null, stamp } = item
    const role = rankOf(item.role)
    const key = { ...item, owner: ctx.owner }
    const stored = await ctx.entry(key)
    const later = stored && sides.later(stored, stamp, sides.fileMayHaveSeen(stored))
    if (later ? later === 'here' : sides.here.hasSeen(stamp)) return
    if (stored?.effect === effect && stored.expires_at === expiresAt && stored.role === role) {
      return void (await ctx.tx.run(restampEntry, key))
    }
    if (stored && later === 'neither' && isInForce(stored, ctx.now)) {
      sides.conflicts++
      const isOlder = clockOf(stamp) <= clockOf(sides.stampOf(stored))
      if (stored.effect === effect ? isOlder : stored.effect === 'deny') return
    }
    if (effect === 'deny') return this.#deny(ctx, item, stamp)
    if ((await sides.agreeOn(ctx, item)) && !(await isDeletedClique(ctx, item.grantee))) {
      return putEntry(ctx, item, effect, { expiresAt, role, stamp })
    }
    sides.conflicts++
    if (stored?.effect === 'allow') await deleteEntry(ctx, stored)
  }

  async record(ctx: WriteContext, record: IncomingRecord): Promise<void> {
    const { sides } = this
    const { collection, rkey, cid, updatedAt, stamp = '' } = record
    const key = { owner: ctx.owner, collection, rkey }
    const old = await ctx.head(key)
    const wasDeleted = !old && sides.here.hasSeen(stamp)
    const later = old && sides.later(old, stamp)
    if (later === 'here' || (wasDeleted && this.keepDeleted)) return
    if (old?.cid === cid && (later === 'neither' || old.updated_at === updatedAt)) {
      return void (await ctx.tx.run(restampRecord, { ...key, stamp }))
    }
    if (old && later === 'neither') {
      sides.conflicts++
      if (old.updated_at >= updatedAt) return
    }
    await storeRecord(
      ctx,
      { ...(await record.content()), stamp: wasDeleted ? ctx.stamp : stamp },
      old,
    )
    if (old?.cid !== cid) await this.#protect(ctx, key)
  }

  /** Content from the file is open to nobody whom the file's side had not let in. */
  async #protect(
    ctx: WriteContext,
    key: { owner: string; collection: string; rkey: string },
  ): Promise<void> {
    const denied = new Set<string>()
    for (const entry of await ctx.entries(key)) {
      const { effect, grantee } = entry
      if (effect === 'deny') denied.add(grantee)
      else if (!this.sides.index.get('allow', key.collection, key.rkey, grantee)) {
        this.sides.conflicts++
        await deleteEntry(ctx, entry)
      }
    }
    for (const denies of this.sides.index.batches('deny', key.collection, key.rkey)) {
      for (const item of denies)
        if (!denied.has(item.grantee)) await this.#deny(ctx, item, ctx.stamp)
    }
  }

  /** A deny of a deleted clique would stop nobody, so the clique comes back with it. */
  async #deny(ctx: WriteContext, item: Indexed['deny'], stamp: string): Promise<void> {
    await this.cliques.revive(ctx, item.grantee)
    await putEntry(ctx, item, 'deny', { expiresAt: item.expiresAt, stamp })
  }
}
