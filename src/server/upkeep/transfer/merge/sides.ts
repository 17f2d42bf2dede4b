import { Lineage, clockOf, stampOf } from '../../../store/lineage.js'
import type { Schema, Stamp } from '../../../store/sql/schema.js'
import { WriteContext } from '../../../store/write-context.js'
import type { FileIndex } from './file-index.js'

type Row = { stamp: Stamp }

/** The two copies of an account that an import merges, and what each had seen of the other. */
export class Sides {
  readonly here: Lineage
  /** Records, entries, cliques, members and mutes that the merge has removed. */
  removed = 0
  /** Things that both sides changed, so that one's change was set aside. */
  conflicts = 0
  /** Records that the file has deleted, and that this side had taken out of their clique. */
  readonly revokedHere = new Set<string>()

  /** `isAway` says that the account is not in use here, so the file is what its owner last had. */
  constructor(
    private readonly account: Schema['account'],
    readonly file: Lineage,
    readonly index: FileIndex,
    private readonly isAway: boolean,
  ) {
    this.here = Lineage.of(account)
  }

  stampOf(row: Row): Stamp {
    return stampOf(this.account, row)
  }

  /** If so, and the file lacks the row, its owner has removed it. */
  fileHasSeen(row: Row): boolean {
    return this.file.hasSeen(this.stampOf(row))
  }

  /** For what gives access. If it may have reached the file untraced, the doubt counts against it. */
  fileMayHaveSeen(row: Row): boolean {
    return (
      this.fileHasSeen(row) || (this.isAway && clockOf(this.stampOf(row)) < this.file.untracedUntil)
    )
  }

  /** Whose version came after the other's. `neither` if each was written without knowing of the other. */
  later(row: Row, incoming: Stamp, isRowSeen = this.fileHasSeen(row)): 'here' | 'file' | 'neither' {
    if (this.stampOf(row) === incoming) return 'here'
    const isIncomingSeen = this.here.hasSeen(incoming)
    return isRowSeen === isIncomingSeen ? 'neither' : isRowSeen ? 'file' : 'here'
  }

  /** Whether the file's entries at this key were made for the content that is here now. */
  async agreeOn(
    ctx: WriteContext,
    { collection, rkey }: { collection: string; rkey: string },
  ): Promise<boolean> {
    if (rkey === '') return true
    const head = await ctx.head({ collection, rkey })
    const incoming = this.index.get('records', collection, rkey)
    return head ? head.cid === incoming?.cid : !incoming || incoming.isWithheld === true
  }
}
