// Brings in what the file has, unless this copy has seen it and has since changed or removed it.
import { isClique } from '../../../../protocol/ids.js'
import { unavailable } from '../../../errors.js'
import { addMembers, insertClique, selectClique } from '../../../features/cliques/clique-rows.js'
import {
  deleteEntry,
  isForeignClique,
  isInForce,
  putEntry,
  selectEntriesAt,
  selectEntry,
} from '../../../features/grants/entries.js'
import { setMute } from '../../../features/inbox/inbox-writer.js'
import { storeRecord } from '../../../features/records/record-rows.js'
import type { OwnerWrite } from '../../../store/ledger.js'
import { clockOf } from '../../../store/lineage.js'
import { selectByKey, updateStamp } from '../../../store/sql/tables.js'
import { selectStampedHead } from '../../account-rows.js'
import type { Indexed } from './file-index.js'
import type { IncomingRecord } from './import-writes.js'
import type { Sides } from './sides.js'

const selectMember = selectByKey('member')
const selectMute = selectByKey('mute')
const restampRecord = updateStamp('record')
const restampEntry = updateStamp('entry')
const restampClique = updateStamp('clique')
const restampMember = updateStamp('member')
const restampMute = updateStamp('mute')

/** Where both sides hold the same, the file's stamp is taken, so that its later removal counts here too. */
export class Additions {
  constructor(
    private readonly sides: Sides,
    private readonly keepDeleted: boolean,
  ) {}

  async clique(write: OwnerWrite, item: Indexed['cliques']): Promise<void> {
    const old = await write.tx.first(selectClique, item)
    if (!old && !this.sides.here.hasSeen(item.stamp)) await insertClique(write, item)
    if (old && this.sides.later(old, item.stamp) !== 'here') await write.tx.run(restampClique, item)
  }

  async members(write: OwnerWrite, [clique, items]: [string, Indexed['members'][]]): Promise<void> {
    const row = await write.tx.first(selectClique, { clique })
    if (row?.deleted !== 0) return
    const added = new Map<string, string>()
    for (const item of items) {
      const old = await write.tx.first(selectMember, item)
      if (!old && !this.sides.here.hasSeen(item.stamp)) added.set(item.did, item.stamp)
      if (old && this.sides.later(old, item.stamp) !== 'here')
        await write.tx.run(restampMember, item)
    }
    if (added.size > 0) await addMembers(write, row, [...added.keys()], added)
  }

  async mute(write: OwnerWrite, { did, stamp }: Indexed['mutes']): Promise<void> {
    const mute = { owner: write.owner, did, stamp }
    const old = await write.tx.first(selectMute, mute)
    if (!old && !this.sides.here.hasSeen(stamp)) await setMute(write, did, true, stamp)
    if (old && this.sides.later(old, stamp) !== 'here') await write.tx.run(restampMute, mute)
  }

  async entry(write: OwnerWrite, item: Indexed['allow']): Promise<void> {
    const { sides } = this
    const { effect, expiresAt = null, stamp } = item
    const key = { ...item, owner: write.owner }
    const stored = await write.tx.first(selectEntry, key)
    const later = stored && sides.later(stored, stamp, sides.fileMayHaveSeen(stored))
    if (later ? later === 'here' : sides.here.hasSeen(stamp)) return
    if (stored?.effect === effect && stored.expires_at === expiresAt) {
      return void (await write.tx.run(restampEntry, key))
    }
    if (stored && later === 'neither' && isInForce(stored, write.now)) {
      sides.conflicts++
      const isOlder = clockOf(stamp) <= clockOf(sides.stampOf(stored))
      if (stored.effect === effect ? isOlder : stored.effect === 'deny') return
    }
    if (effect === 'deny') return this.#deny(write, item, stamp)
    if ((await sides.agreeOn(write, item)) && !(await isDeletedClique(write, item.grantee))) {
      return putEntry(write, item, effect, expiresAt, stamp)
    }
    sides.conflicts++
    if (stored?.effect === 'allow') await deleteEntry(write, stored)
  }

  async record(write: OwnerWrite, record: IncomingRecord): Promise<void> {
    const { sides } = this
    const { collection, rkey, cid, updatedAt, stamp = '' } = record
    const key = { owner: write.owner, collection, rkey }
    const old = await write.tx.first(selectStampedHead, key)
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
    for (const entry of await write.tx.all(selectEntriesAt, key)) {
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
    const { index } = this.sides
    const clique = index.get('cliques', item.grantee)
    if (clique && (await isDeletedClique(write, clique.clique))) {
      if (await write.tx.first(selectClique, clique)) {
        throw unavailable(
          'A clique is still being deleted. Import again in a while',
          'StoreUnavailable',
        )
      }
      await insertClique(write, { ...clique, stamp: write.stamp })
      for (const members of index.batches('members', clique.clique)) {
        const row = await write.tx.first(selectClique, clique)
        await addMembers(
          write,
          row!,
          members.map(({ did }) => did),
        )
      }
    }
    await putEntry(write, item, 'deny', item.expiresAt, stamp)
  }
}

async function isDeletedClique({ tx, owner }: OwnerWrite, grantee: string): Promise<boolean> {
  if (!isClique(grantee) || isForeignClique(grantee, owner)) return false
  return (await tx.first(selectClique, { clique: grantee }))?.deleted !== 0
}
