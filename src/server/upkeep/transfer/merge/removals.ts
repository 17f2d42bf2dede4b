// Removes what the file has seen and no longer holds. Each row is found without a lock, and read
// again under it, because its owner may be writing meanwhile.
import type { Scopes } from '../../../access/callers/scopes.js'
import { collectionDenyingMembers, markDeleted } from '../../../features/cliques/clique-life.js'
import { selectClique, selectMember } from '../../../features/cliques/clique-rows.js'
import { type Invite, deleteInvite, selectInvite } from '../../../features/cliques/invite-rows.js'
import { removeMembers } from '../../../features/cliques/member-rows.js'
import type { Nesting } from '../../../features/cliques/nesting-graph.js'
import { selectNesting, unnest } from '../../../features/cliques/nesting-rows.js'
import { type Block, liftBlock, selectBlock } from '../../../features/grants/blocks.js'
import { deleteEntry, selectEntry } from '../../../features/grants/entries.js'
import { setMute } from '../../../features/inbox/inbox-writer.js'
import { removeRecord } from '../../../features/records/record-rows.js'
import { presentClique } from '../../../features/records/version-retention.js'
import {
  clearClique,
  removeVersion,
  selectVersionHead,
  type VersionHead,
} from '../../../features/records/version-rows.js'
import { lookupHead, type RecordHead } from '../../../store/lookups.js'
import type { Effect, Schema, Stamp } from '../../../store/sql/schema.js'
import {
  type Slots,
  type Statement,
  matches,
  pick,
  statement,
} from '../../../store/sql/statement.js'
import { selectByKey, updateStamp } from '../../../store/sql/tables.js'
import { WriteContext } from '../../../store/write-context.js'
import { type AccountRows } from '../../account-rows.js'
import type { CliquePurger } from '../../clique-purger.js'
import type { ImportWrites } from './import-writes.js'
import type { Sides } from './sides.js'

const selectMute = selectByKey('mute')
const restampEntry = updateStamp('entry')
const restampClique = updateStamp('clique')
const restampMembers = statement((p: Slots<{ clique: string; stamp: Stamp }>, db) =>
  db.updateTable('member').set(pick(p, 'stamp')).where(matches(p, 'clique')),
)

export class Removals {
  constructor(
    private readonly sides: Sides,
    private readonly rows: AccountRows,
    private readonly writes: ImportWrites,
  ) {}

  /** A taken-down record is the operator's to keep. */
  async records(scopes: Scopes): Promise<void> {
    const { sides } = this
    const isGone = (head: RecordHead): boolean =>
      !head.taken_down &&
      sides.fileHasSeen(head) &&
      !sides.index.get('records', head.collection, head.rkey)
    for (const collection of await this.rows.collections()) {
      await this.#each(this.rows.records(collection), lookupHead.one, isGone, async (ctx, head) => {
        scopes.assertWrite(collection, 'delete')
        sides.removed++
        if (head.clique && !(await presentClique(ctx, head)))
          sides.revokedHere.add(`${head.collection}/${head.rkey}`)
        // Its denies go later, unless the file has kept them for a restore.
        return removeRecord(ctx, head, true)
      })
    }
  }

  async versions(scopes: Scopes): Promise<void> {
    const { sides } = this
    const isGone = (row: VersionHead): boolean =>
      !row.taken_down &&
      sides.fileHasSeen(row) &&
      !sides.index.get('records', row.collection, row.rkey)?.isWithheld &&
      !sides.index.get('versions', row.collection, row.rkey, `${row.at}`)
    for (const collection of await this.rows.collections()) {
      await this.#each(this.rows.versions(collection), selectVersionHead, isGone, (ctx, row) => {
        scopes.assertWrite(collection, 'delete')
        return removeVersion(ctx, row)
      })
    }
  }

  /** A record that was deleted here may not return to a clique that the file's side has taken it from. */
  async cliquesOfDeleted(): Promise<void> {
    const { index } = this.sides
    const isGone = ({ cid, collection, rkey, clique }: VersionHead): boolean => {
      if (cid !== '' || !clique || !index.get('records', collection, rkey)) return false
      const allow = index.get('allow', collection, rkey, clique)
      return allow?.role !== 'writer' || allow.expiresAt !== undefined
    }
    for (const collection of await this.rows.collections()) {
      await this.#each(this.rows.versions(collection), selectVersionHead, isGone, ({ tx }, row) =>
        tx.run(clearClique, row),
      )
    }
  }

  async entries(effect: Effect): Promise<void> {
    const { sides } = this
    const isGone = (entry: Schema['entry']): boolean =>
      entry.effect === effect &&
      (effect === 'allow' ? sides.fileMayHaveSeen(entry) : sides.fileHasSeen(entry)) &&
      !sides.index.get(effect, entry.collection, entry.rkey, entry.grantee) &&
      // An allow that became a deny is replaced in one step, so that the collection's never decide.
      !(effect === 'allow' && sides.index.get('deny', entry.collection, entry.rkey, entry.grantee))
    for (const collection of await this.rows.collections()) {
      await this.#each(this.rows.entries(collection), selectEntry, isGone, async (ctx, entry) => {
        // The file's side never lifted this deny from the content that is here.
        if (effect === 'deny' && !(await sides.agreeOn(ctx, entry))) {
          return ctx.tx.run(restampEntry, { ...entry, stamp: ctx.stamp })
        }
        sides.removed++
        return deleteEntry(ctx, entry)
      })
    }
  }

  async members(): Promise<void> {
    const { sides } = this
    const isGone = (member: Schema['member']): boolean =>
      member.did !== this.writes.owner &&
      member.direct_role !== null &&
      sides.fileMayHaveSeen(member) &&
      !sides.index.get('members', member.clique, member.did)
    for await (const cliques of this.rows.cliques()) {
      for (const { clique } of cliques.filter((row) => sides.index.get('cliques', row.clique))) {
        await this.#each(this.rows.members(clique), selectMember, isGone, async (ctx, { did }) => {
          sides.removed++
          await removeMembers(ctx, clique, [did])
        })
      }
    }
  }

  async nestings(): Promise<void> {
    const { sides } = this
    const isGone = (row: Nesting): boolean =>
      sides.fileMayHaveSeen(row) &&
      Boolean(sides.index.get('cliques', row.clique)) &&
      !sides.index.get('nestings', row.clique, row.inner_clique)
    await this.#each(this.rows.nestings(), selectNesting, isGone, (ctx, row) => {
      sides.removed++
      return unnest(ctx, row.clique, row.inner_clique)
    })
  }

  async invites(): Promise<void> {
    const { sides } = this
    const isGone = (row: Invite): boolean =>
      sides.fileMayHaveSeen(row) && !sides.index.get('invites', row.clique, row.id)
    await this.#each(this.rows.invites(), selectInvite, isGone, ({ tx }, row) =>
      tx.run(deleteInvite, row),
    )
  }

  async cliques(purger: CliquePurger): Promise<void> {
    const { sides } = this
    const isGone = (row: Schema['clique']): boolean =>
      !row.deleted && sides.fileMayHaveSeen(row) && !sides.index.get('cliques', row.clique)
    const deleted: string[] = []
    await this.#each(this.rows.cliques(), selectClique, isGone, async (ctx, row) => {
      if (await collectionDenyingMembers(ctx, row.clique)) {
        sides.conflicts++
        // It stays for the deny, and is news to the side that deleted it.
        const renewed = { clique: row.clique, stamp: ctx.stamp }
        await ctx.tx.run(restampClique, renewed)
        await ctx.tx.run(restampMembers, renewed)
      } else {
        sides.removed++
        await markDeleted(ctx, row)
        deleted.push(row.clique)
      }
    })
    for (const clique of deleted) await purger.purge(clique)
  }

  async blocks(): Promise<void> {
    const { sides } = this
    const isGone = (block: Block): boolean =>
      sides.fileHasSeen(block) && !sides.index.get('blocks', block.did)
    await this.#each(this.rows.blocks(), selectBlock, isGone, (ctx, { did }) => {
      sides.removed++
      return liftBlock(ctx, did)
    })
  }

  async mutes(): Promise<void> {
    const { sides } = this
    const isGone = (mute: Schema['mute']): boolean =>
      sides.fileHasSeen(mute) && !sides.index.get('mutes', mute.did)
    await this.#each(this.rows.mutes(), selectMute, isGone, (ctx, { did }) => {
      sides.removed++
      return setMute(ctx, did, false)
    })
  }

  async #each<Row extends object>(
    batches: AsyncIterable<Row[]>,
    select: Statement<NoInfer<Row>, NoInfer<Row>>,
    isGone: (row: Row) => boolean,
    remove: (ctx: WriteContext, row: Row) => Promise<unknown>,
  ): Promise<void> {
    for await (const rows of batches) {
      await this.writes.each(rows.filter(isGone), async (ctx, found) => {
        const row = await ctx.tx.first(select, found)
        if (row && isGone(row)) await remove(ctx, row)
      })
    }
  }
}
