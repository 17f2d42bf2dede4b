// One reader's feed of one local owner's collection. docs/sync.md explains why it is exact.
import { sql } from 'kysely'
import type { Principal } from '../../access/rule.js'
import { BATCH_ROWS } from '../../limits.js'
import type { Reader } from '../../store/sql/database.js'
import { type Slots, matches, statement } from '../../store/sql/statement.js'
import { pacer } from '../../util/async.js'
import { listLocal } from '../records/list-local.js'
import { mayReadCollection, readRecord } from '../records/record-query.js'
import type { ChangePage } from './change.js'
import {
  type Difference,
  type Span,
  selectChanged,
  selectExpired,
  selectWasReadable,
  spanOf,
} from './differences.js'
import type { Watermark, CollectionHead } from './watermarks.js'

/** The work of bringing a replica to `target`, which may take several pages. */
type Round = KeyRound | HistoryRound
type KeyRound = {
  target: Watermark
  alsoRelevant: string[]
  step: 'list' | 'expiries'
  afterKey: string
}
type HistoryRound = { target: Watermark; alsoRelevant: string[]; step: 'history'; afterSeq: number }

export interface LocalPosition {
  epoch: string
  /** The watermark that the replica reached last. Absent during the first listing. */
  base?: Watermark
  round?: Round
  /** Cliques that the reader was in only between two pages. The replica may hold their records, so the next round checks them. */
  passing: string[]
  /** How far removals have been sent while a clique's host is down. The main position does not move meanwhile. */
  inDoubt?: LocalPosition
}

const selectStillGranted = statement(
  (
    p: Slots<{ owner: string; collection: string; cliques: string[]; seq: number }>,
    _,
    dialect,
  ) => sql`
    select 1 as one from ${dialect.itemsOf(p.cliques)} c
      ${dialect.lookUp('share s', sql`${matches(p, 'owner', 'collection')} and grantee = c.value`)}
    where s.first_seq <= ${p.seq} limit 1`,
)

export class OwnerFeed {
  readonly #cliques: string[]
  readonly #sent = new Set<string>()
  readonly #pause = pacer()
  /** Whether the replica may hold records of this owner. */
  #holds = false

  /** `tx` must be a snapshot, the one that `head` was read from. */
  constructor(
    private readonly tx: Reader,
    private readonly principal: Principal,
    private readonly key: { owner: string; collection: string },
    private readonly head: CollectionHead,
    private readonly page: ChangePage,
  ) {
    this.#cliques = [...head.grantees.keys()].filter((grantee) => grantee !== principal.reader)
  }

  /** Adds changes until the page is full or the replica is current. No position means that it holds nothing. */
  async advance(from?: LocalPosition): Promise<LocalPosition | undefined> {
    const { principal, head, page } = this
    const { owner, collection } = this.key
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
    if (from && (await this.#hasWideChange(from, now))) {
      page.add({ action: 'reset', owner })
      this.#holds = false
    }
    const listing: Round = { step: 'list', afterKey: '', target: now, alsoRelevant: [] }
    let { base, round, passing }: Omit<LocalPosition, 'epoch'> =
      from && this.#holds ? from : { round: listing, passing: [] }

    while (page.room > 0 && base !== now) {
      if (!round) {
        round = { step: 'history', afterSeq: base!.seq, target: now, alsoRelevant: passing }
        passing = []
        this.#sent.clear()
      }
      const { target } = round
      round = await this.#step(round, base ?? target, now)
      if (!round) base = target
      await this.#pause()
    }
    if (base !== now)
      passing = [
        ...new Set([...passing, ...difference(now.cliques, (round?.target ?? base!).cliques)]),
      ]
    const isEmptied = base === now && !hasGrounds
    return this.#holds && !isEmptied ? { epoch: head.epoch, base, round, passing } : undefined
  }

  #isCurrent({ epoch, base, round, passing }: LocalPosition): boolean {
    if (!base || round || passing.length > 0) return false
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
  async #hasWideChange({ epoch, base, round }: LocalPosition, now: Watermark): Promise<boolean> {
    const { head } = this
    const last = round?.target ?? base!
    const isOutOfHistory =
      epoch !== head.epoch || (base ?? last).seq < head.prunedSeq || last.seq > now.seq
    if (isOutOfHistory || last.isOpen !== now.isOpen) return true
    // If all of a clique's entries are newer than the last watermark, the history lists them, and no reset is needed.
    const joined = difference(now.cliques, last.cliques)
    if (joined.some((clique) => head.grantees.get(clique)! <= last.seq)) return true
    const cliques = difference(last.cliques, now.cliques)
    if (cliques.length === 0) return false
    return (
      (await this.tx.first(selectStillGranted, { ...this.key, cliques, seq: last.seq })) !==
      undefined
    )
  }

  /** Resolves to what is left of the round. */
  #step(round: Round, base: Watermark, now: Watermark): Promise<Round | undefined> {
    const span = spanOf(
      { ...this.key, reader: this.principal.reader },
      base,
      round.target,
      round.alsoRelevant,
    )
    if (round.step === 'history') return this.#stepHistory(round, span, base)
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
    let { afterKey } = round
    for (const record of records) {
      if (this.page.room === 0) return { ...round, afterKey }
      afterKey = record.rkey
      if (!inTarget.has(record.rkey)) continue
      this.page.add({ action: 'put', ...record })
      this.#holds = true
    }
    return hasMore ? { ...round, afterKey } : undefined
  }

  async #stepHistory(round: HistoryRound, span: Span, base: Watermark): Promise<Round | undefined> {
    const { target, alsoRelevant } = round
    const to = Math.min(round.afterSeq + BATCH_ROWS, target.seq)
    for (const row of await this.tx.all(selectChanged, { ...span, from: round.afterSeq, to })) {
      if (this.page.room === 0) return { ...round, afterSeq: row.seq - 1 }
      await this.#send(row)
    }
    if (to < target.seq) return { ...round, afterSeq: to }
    const mayHaveExpired =
      target.time < base.time || (base.nextExpiry !== 0 && base.nextExpiry <= target.time)
    return mayHaveExpired ? { step: 'expiries', afterKey: '', target, alsoRelevant } : undefined
  }

  async #stepExpiries(round: KeyRound, span: Span): Promise<Round | undefined> {
    // If the clock has been set back, the target's time is before the base's.
    const earlier = Math.min(span.baseTime, span.targetTime)
    const later = Math.max(span.baseTime, span.targetTime)
    let { afterKey } = round
    const rows = await this.tx.all(selectExpired, {
      ...span,
      earlier,
      later,
      afterKey,
      limit: BATCH_ROWS,
    })
    for (const row of rows) {
      if (this.page.room === 0) return { ...round, afterKey }
      await this.#send(row)
      afterKey = row.rkey
    }
    return rows.length === BATCH_ROWS ? { ...round, afterKey } : undefined
  }

  async #send({ rkey, before, after }: Difference): Promise<void> {
    if (this.#sent.has(rkey)) return
    this.#sent.add(rkey)
    const key = { ...this.key, rkey }
    const record = after ? (await readRecord(this.tx, this.principal, key)).record : undefined
    if (record) this.page.add({ action: 'put', ...record })
    else if (before) this.page.add({ action: 'remove', ...key })
  }
}

function difference(items: string[], without: string[]): string[] {
  const excluded = new Set(without)
  return items.filter((item) => !excluded.has(item))
}
