// One reader's feed of one local owner's collection. docs/architecture.md explains why it is exact.
import { sawLastChange } from '../../access/last-change.js'
import type { Principal } from '../../access/rule.js'
import { BATCH_ROWS } from '../../limits.js'
import type { Reader } from '../../store/sql/database.js'
import { pacer } from '../../util/async.js'
import { listLocal } from '../records/list-local.js'
import { type ReadableRecord, mayReadCollection, readAhead } from '../records/record-query.js'
import type { ChangePage } from './change.js'
import {
  type Difference,
  type Span,
  selectChanged,
  selectExpired,
  selectNamed,
  selectNaming,
  selectTransactions,
  selectWasReadable,
  spanOf,
} from './differences.js'
import type { Watermark, CollectionHead } from './watermarks.js'

/** The work of bringing a replica to `target`, which may take several pages. */
type Round = KeyRound | HistoryRound
interface AnyRound {
  target: Watermark
  alsoRelevant: string[]
  /** The cliques whose records the last step has yet to visit. */
  toVisit?: string[]
}
type KeyRound = AnyRound & { step: 'list' | 'expiries' | 'cliques'; afterKey: string }
type HistoryRound = AnyRound & { step: 'history'; afterSeq: number }

export interface LocalPosition {
  epoch: string
  /** The watermark that the replica reached last. Absent during the first listing. */
  base?: Watermark
  round?: Round
  /** Cliques that the reader was in only between two pages. The replica may hold their records, so the next round checks them. */
  passing: string[]
  /** Cliques that the reader has joined or left between two pages, and may have left or joined again by the next round. */
  changed?: string[]
  /** How far removals have been sent while a clique's host is down. The main position does not move meanwhile. */
  inDoubt?: LocalPosition
}

export interface OwnerFeedKey {
  owner: string
  collection: string
  /** Narrows the feed to the records that were created in these cliques, and still have their entries. */
  followed?: string[]
}

/** How many records are judged in one statement. On PostgreSQL, starting the rule's plan costs far more than a row. */
const READ_AHEAD = 100

export class OwnerFeed {
  readonly #cliques: string[]
  readonly #sent = new Set<string>()
  readonly #pause = pacer()
  /** Whether the replica may hold records of this owner. */
  #holds = false
  #isListing = false
  /** Batches of a clique's records grow, since many may give nothing to send, and each searches the later history. */
  #leastBatch = 1

  /** `tx` must be a snapshot, the one that `head` was read from. */
  constructor(
    private readonly tx: Reader,
    private readonly principal: Principal,
    private readonly key: OwnerFeedKey,
    private readonly head: CollectionHead,
    private readonly page: ChangePage,
  ) {
    this.#cliques = [...head.grantees.keys()].filter((grantee) => grantee !== principal.reader)
  }

  /** Adds changes until the page is full or the replica is current. No position means that it holds nothing. */
  async advance(from?: LocalPosition): Promise<LocalPosition | undefined> {
    const { principal, head, page } = this
    const { owner, collection, followed } = this.key
    if (from && this.#isCurrent(from)) return from
    const hasGrounds = owner === principal.reader || head.grantees.size > 0
    if (!from && !hasGrounds) return undefined
    const now: Watermark = {
      seq: head.seq,
      time: principal.now,
      cliques: this.#cliques,
      isOpen: await mayReadCollection(this.tx, principal, owner, collection),
      nextExpiry: head.nextExpiry,
    }
    this.#holds = from !== undefined
    if (from && this.#hasWideChange(from, now)) {
      page.add({ action: 'reset', owner })
      this.#holds = false
    }
    const step = followed ? 'cliques' : 'list'
    const toList = followed?.filter((clique) => this.#mayFollow(clique, now))
    const listing: Round = { step, afterKey: '', target: now, alsoRelevant: [], toVisit: toList }
    let {
      base,
      round,
      passing,
      changed = [],
    }: Omit<LocalPosition, 'epoch'> = from && this.#holds ? from : { round: listing, passing: [] }

    while (page.room > 0 && base !== now) {
      if (!round) {
        const toVisit = union(changed, this.#joinedOrLeft(base!))
        round = {
          step: 'history',
          afterSeq: base!.seq,
          target: now,
          alsoRelevant: passing,
          toVisit,
        }
        passing = changed = []
        this.#sent.clear()
      }
      const { target } = round
      this.#isListing = !base
      round = await this.#step(round, base ?? target, now)
      if (!round) base = target
      await this.#pause()
    }
    if (base !== now) {
      const last = round?.target ?? base!
      passing = union(passing, difference(now.cliques, last.cliques))
      changed = union(changed, eitherOnly(now.cliques, last.cliques))
    }
    const isEmptied = base === now && !hasGrounds
    return this.#holds && !isEmptied
      ? { epoch: head.epoch, base, round, passing, changed }
      : undefined
  }

  #isCurrent({ epoch, base, round, passing, changed = [] }: LocalPosition): boolean {
    if (!base || round || passing.length + changed.length > 0) return false
    const { now } = this.principal
    return (
      epoch === this.head.epoch &&
      base.seq === this.head.seq &&
      now >= base.time &&
      (base.nextExpiry === 0 || now < base.nextExpiry) &&
      base.cliques.length === this.#cliques.length &&
      base.cliques.every((clique) => this.head.grantees.has(clique))
    )
  }

  /** Whether something changed that the history does not list record by record. */
  #hasWideChange(from: LocalPosition, now: Watermark): boolean {
    const { epoch, base, round } = from
    const { head } = this
    const last = round?.target ?? base!
    const isOutOfHistory =
      epoch !== head.epoch || (base ?? last).seq < head.prunedSeq || last.seq > now.seq
    return isOutOfHistory || last.isOpen !== now.isOpen
  }

  /** Naming a clique must not make the host walk records that the reader has no way to. */
  #mayFollow(clique: string, { isOpen, cliques }: Watermark): boolean {
    return isOpen || cliques.includes(clique)
  }

  /** If all of a clique's entries are newer than the watermark, the history lists them. */
  #joinedOrLeft({ cliques, seq }: Watermark): string[] {
    const { reader } = this.principal
    if (reader === this.key.owner) return []
    return eitherOnly(this.#cliques, cliques).filter(
      (clique) => (this.head.grantees.get(clique) ?? 0) <= seq,
    )
  }

  /** Resolves to what is left of the round. */
  #step(round: Round, base: Watermark, now: Watermark): Promise<Round | undefined> {
    const { owner, collection, followed } = this.key
    const key = { owner, collection, reader: this.principal.reader }
    const span = spanOf(key, base, round.target, round.alsoRelevant, followed)
    if (round.step === 'history') return this.#stepHistory(round, span, base)
    if (round.step === 'cliques') return this.#stepCliques(round, span)
    return round.step === 'list'
      ? this.#stepList(round, span, round.target === now)
      : this.#stepExpiries(round, span)
  }

  async #stepList(round: KeyRound, span: Span, isNow: boolean): Promise<Round | undefined> {
    const { owner, collection } = this.key
    const after = round.afterKey ? { owner, rkey: round.afterKey } : undefined
    const { records, hasMore } = await listLocal(this.tx, this.principal, [owner], {
      collection,
      after,
      limit: this.page.room,
    })
    const rkeys = records.map(({ rkey }) => rkey)
    // What became readable after the target is left to the next round.
    const inTarget = new Set(
      isNow
        ? rkeys
        : (await this.tx.all(selectWasReadable, { ...span, rkeys })).map(({ rkey }) => rkey),
    )
    const rows = await this.tx.all(selectTransactions, { owner, collection, rkeys })
    const transactions = new Map(rows.map((row) => [row.rkey, row.transaction_id ?? undefined]))
    let { afterKey } = round
    for (const record of records) {
      if (this.page.room === 0) return { ...round, afterKey }
      afterKey = record.rkey
      if (!inTarget.has(record.rkey)) continue
      this.page.add({ action: 'put', transaction: transactions.get(record.rkey), ...record })
      this.#holds = true
    }
    return hasMore ? { ...round, afterKey } : undefined
  }

  async #stepHistory(round: HistoryRound, span: Span, base: Watermark): Promise<Round | undefined> {
    const { target, alsoRelevant, toVisit } = round
    const to = Math.min(round.afterSeq + BATCH_ROWS, target.seq)
    const rows = await this.tx.all(selectChanged, { ...span, from: round.afterSeq, to })
    const unsent = rows[await this.#send(rows, span)]
    if (unsent) return { ...round, afterSeq: unsent.seq - 1 }
    if (to < target.seq) return { ...round, afterSeq: to }
    const mayHaveExpired =
      target.time < base.time || (base.nextExpiry !== 0 && base.nextExpiry <= target.time)
    const next: KeyRound = { step: 'expiries', afterKey: '', target, alsoRelevant, toVisit }
    return mayHaveExpired ? next : visiting(next, toVisit)
  }

  async #stepExpiries(round: KeyRound, span: Span): Promise<Round | undefined> {
    // If the clock has been set back, the target's time is before the base's.
    const earlier = Math.min(span.baseTime, span.targetTime)
    const later = Math.max(span.baseTime, span.targetTime)
    const { afterKey } = round
    const limit = BATCH_ROWS
    const rows = await this.tx.all(selectExpired, { ...span, earlier, later, afterKey, limit })
    const sent = await this.#send(rows, span)
    if (sent === rows.length && sent < limit) return visiting(round, round.toVisit)
    return { ...round, afterKey: rows[sent - 1]?.rkey ?? afterKey }
  }

  async #stepCliques(round: KeyRound, span: Span): Promise<Round | undefined> {
    const [grantee, ...rest] = round.toVisit ?? []
    if (!grantee) return undefined
    const { afterKey } = round
    const limit = Math.min(BATCH_ROWS, Math.max(this.page.room + 1, this.#leastBatch))
    this.#leastBatch = 4 * limit
    const rows = await this.tx.all(selectNaming, { ...span, grantee, afterKey, limit })
    const sent = await this.#send(rows, span)
    if (sent === rows.length && sent < limit) return visiting(round, rest)
    return { ...round, afterKey: rows[sent - 1]?.rkey ?? afterKey }
  }

  /** Resolves to how many of the rows it has dealt with before the page was full. */
  async #send(rows: Difference[], span: Span): Promise<number> {
    const { tx, page, principal } = this
    const { followed: grantees } = this.key
    let done = 0
    while (done < rows.length && page.room > 0) {
      await this.#pause()
      const batch = rows.slice(done, done + Math.min(READ_AHEAD, page.room))
      const rkeys = batch.map(({ rkey }) => rkey).filter((rkey) => !this.#sent.has(rkey))
      const named =
        grantees &&
        Map.groupBy(await tx.all(selectNamed, { ...span, rkeys, grantees }), ({ rkey }) => rkey)
      const isDue = ({ rkey }: Difference): boolean =>
        !this.#sent.has(rkey) && (named?.has(rkey) ?? true)
      const readable = batch.filter((row) => row.after && isDue(row)).map(({ rkey }) => rkey)
      const read = await readAhead(tx, principal, this.key, readable)
      for (const row of batch) {
        if (page.room === 0) break
        done++
        if (!isDue(row)) continue
        this.#sent.add(row.rkey)
        const record = row.after ? (await read(row.rkey)).record : undefined
        const isFollowed = named
          ?.get(row.rkey)!
          .some((one) => one.is_standing && one.grantee === record?.clique)
        await this.#add(row, (isFollowed ?? true) ? record : undefined)
      }
    }
    return done
  }

  async #add({ rkey, before, transaction_id }: Difference, record?: ReadableRecord): Promise<void> {
    const key = { owner: this.key.owner, collection: this.key.collection, rkey }
    const transaction = transaction_id ?? undefined
    if (record) {
      this.page.add({ action: 'put', transaction, ...record })
      this.#holds = true
    } else if (before && this.#holds && !this.#isListing) {
      // The number is a time, and the transaction may have come after the reader lost access.
      const isTheirs = transaction && (await sawLastChange(this.tx, this.principal.reader, key))
      this.page.add({ action: 'remove', transaction: isTheirs ? transaction : undefined, ...key })
    }
  }
}

function visiting(round: KeyRound, toVisit: string[] = []): Round | undefined {
  return toVisit.length > 0 ? { ...round, step: 'cliques', afterKey: '', toVisit } : undefined
}

export function union(items: string[], others: string[]): string[] {
  return [...new Set([...items, ...others])]
}

export function eitherOnly(items: string[], others: string[]): string[] {
  return [...difference(items, others), ...difference(others, items)]
}

function difference(items: string[], without: string[]): string[] {
  const excluded = new Set(without)
  return items.filter((item) => !excluded.has(item))
}
