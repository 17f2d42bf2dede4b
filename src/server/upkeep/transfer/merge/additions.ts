// Brings in what the file has, unless this copy has seen it and has since changed or removed it.
import { rankOf } from '../../../../protocol/roles.js'
import { deleteEntry, isInForce, putEntry } from '../../../features/grants/entries.js'
import { setMute } from '../../../features/inbox/inbox-writer.js'
import { storeRecord } from '../../../features/records/record-rows.js'
import { clockOf } from '../../../store/lineage.js'
import { OwnerWrite } from '../../../store/owner-write.js'
import { selectByKey, updateStamp } from '../../../store/sql/tables.js'
import { type CliqueAdditions, isDeletedClique } from './clique-additions.js'
import type { Indexed } from './file-index.js'
import type { IncomingRecord } from './import-writes.js'
import type { Sides } from './sides.js'

const selectMute = selectByKey('mute')
const restampRecord = updateStamp('record')
const restampEntry = updateStamp('entry')

const restampMute = updateStamp('mute')

/** Where both sides hold the same, the file's stamp is taken, so that its later removal counts here too. */
export class Additions {
  constructor(
    private readonly sides: Sides,
    private readonly cliques: CliqueAdditions,
    private readonly keepDeleted: boolean,
  ) {}

  async mute(write: OwnerWrite, { did, stamp }: Indexed['mutes']): Promise<void> {
    const mute = { owner: write.owner, did, stamp }
    const old = await write.tx.first(selectMute, mute)
    if (!old && !this.sides.here.hasSeen(stamp)) await setMute(write, did, true, stamp)
    if (old && this.sides.later(old, stamp) !== 'here') await write.tx.run(restampMute, mute)
  }

  async entry(write: OwnerWrite, item: Indexed['allow']): Promise<void> {
    const { sides } = this
    const { effect, expiresAt = null, stamp } = item
    const role = rankOf(item.role)
    const key = { ...item, owner: write.owner }
    const stored = await write.turn.entry(key)
    const later = stored && sides.later(stored, stamp, sides.fileMayHaveSeen(stored))
    if (later ? later === 'here' : sides.here.hasSeen(stamp)) return
    if (stored?.effect === effect && stored.expires_at === expiresAt && stored.role === role) {
      return void (await write.tx.run(restampEntry, key))
    }
    if (stored && later === 'neither' && isInForce(stored, write.now)) {
      sides.conflicts++
      const isOlder = clockOf(stamp) <= clockOf(sides.stampOf(stored))
      if (stored.effect === effect ? isOlder : stored.effect === 'deny') return
    }
    if (effect === 'deny') return this.#deny(write, item, stamp)
    if ((await sides.agreeOn(write, item)) && !(await isDeletedClique(write, item.grantee))) {
      return putEntry(write, item, effect, { expiresAt, role, stamp })
    }
    sides.conflicts++
    if (stored?.effect === 'allow') await deleteEntry(write, stored)
  }

  async record(write: OwnerWrite, record: IncomingRecord): Promise<void> {
    const { sides } = this
    const { collection, rkey, cid, updatedAt, stamp = '' } = record
    const key = { owner: write.owner, collection, rkey }
    const old = await write.turn.head(key)
    const wasDeleted = !old && sides.here.hasSeen(stamp)
    const later = old && sides.later(old, stamp)
    if (later === 'here' || (wasDeleted && this.keepDeleted)) return
    if (old?.cid === cid && (later === 'neither' || old.updated_at === updatedAt)) {
      return void (await write.tx.run(restampRecord, { ...key, stamp }))
    }
    if (old && later === 'neither') {
      sides.conflicts++
      if (old.updated_at >= updatedAt) return
    }
    await storeRecord(write, { ...record.content(), stamp: wasDeleted ? write.stamp : stamp }, old)
    if (old?.cid !== cid) await this.#protect(write, key)
  }

  /** Content from the file is open to nobody whom the file's side had not let in. */
  async #protect(
    write: OwnerWrite,
    key: { owner: string; collection: string; rkey: string },
  ): Promise<void> {
    const denied = new Set<string>()
    for (const entry of await write.turn.entries(key)) {
      const { effect, grantee } = entry
      if (effect === 'deny') denied.add(grantee)
      else if (!this.sides.index.get('allow', key.collection, key.rkey, grantee)) {
        this.sides.conflicts++
        await deleteEntry(write, entry)
      }
    }
    for (const denies of this.sides.index.batches('deny', key.collection, key.rkey)) {
      for (const item of denies)
        if (!denied.has(item.grantee)) await this.#deny(write, item, write.stamp)
    }
  }

  /** A deny of a deleted clique would stop nobody, so the clique comes back with it. */
  async #deny(write: OwnerWrite, item: Indexed['deny'], stamp: string): Promise<void> {
    await this.cliques.revive(write, item.grantee)
    await putEntry(write, item, 'deny', { expiresAt: item.expiresAt, stamp })
  }
}
