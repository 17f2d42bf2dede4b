// Which writes a copy of an account has seen. That is what tells a thing that the other copy has
// removed from one that never reached it, with no tombstones. docs/migration.md has the rules.
import type { Schema, Stamp } from './sql/schema.js'

type Account = Schema['account']

export const MOST_ORIGINS = 1000

/** An origin is one copy of an account, named by the time at which it began. */
export function originOf({ origin, created_at }: Account): number {
  return origin || created_at
}

export function stampOf(account: Account, row: { stamp: Stamp }): Stamp {
  return row.stamp || `${account.created_at}.0`
}

export function clockOf(stamp: Stamp): number {
  return Number(stamp.slice(stamp.indexOf('.') + 1))
}

export class Lineage {
  /** For each origin, the clock of its last write that has been seen. */
  readonly seen = new Map<number, number>()

  /** Writes up to `untracedUntil` may also have come here in an export that had no lineage. */
  constructor(
    seen: Iterable<readonly [origin: number, clock: number]>,
    readonly untracedUntil: number,
  ) {
    for (const [origin, clock] of seen) {
      this.seen.set(origin, Math.max(clock, this.seen.get(origin) ?? 0))
    }
  }

  static of(account: Account): Lineage {
    const own = [originOf(account), account.clock]
    return new Lineage([...JSON.parse(account.seen), own], account.untraced_until)
  }

  hasSeen(stamp: Stamp): boolean {
    return clockOf(stamp) <= (this.seen.get(Number.parseInt(stamp)) ?? -1)
  }
}

export function withLineage(account: Account, other: Lineage): Account {
  const { seen } = new Lineage([...JSON.parse(account.seen), ...other.seen], 0)
  seen.delete(originOf(account))
  return {
    ...account,
    seen: JSON.stringify([...seen].sort((a, b) => b[1] - a[1]).slice(0, MOST_ORIGINS - 1)),
    untraced_until: Math.max(account.untraced_until, other.untracedUntil),
  }
}

/** For a copy that has gone back in time. Under its old origin it would claim writes that it has lost. */
export function withNewOrigin(account: Account): Account {
  const origin = Math.max(Date.now(), originOf(account) + 1)
  return withLineage({ ...account, origin }, Lineage.of(account))
}
