// Amounts are whole cents, since a record holds no fractions.
type Shared = { cents: number; paidBy: string; sharedBy: string[] }
export type Debt = { from: string; to: string; cents: number }

export function formatCents(cents: number): string {
  return (cents / 100).toLocaleString(undefined, { minimumFractionDigits: 2 })
}

/** Takes `12`, `12.5` and `12,50`. */
export function parseCents(text: string): number | undefined {
  const [, whole, part = ''] = /^(\d{0,9})(?:[.,](\d{1,2}))?$/.exec(text.trim()) ?? []
  return Number(whole) * 100 + Number(part.padEnd(2, '0')) || undefined
}

/** Payments that would leave everyone even. Every device finds the same ones. */
export function debtsOf(expenses: Shared[]): Debt[] {
  const balances = new Map<string, number>()
  const add = (did: string, cents: number) => balances.set(did, (balances.get(did) ?? 0) + cents)
  for (const { cents, paidBy, sharedBy } of expenses) {
    add(paidBy, cents)
    // The first few bear the cents that do not divide.
    for (const [index, did] of sharedBy.entries())
      add(did, -Math.floor(cents / sharedBy.length) - Number(index < cents % sharedBy.length))
  }
  const people = [...balances.keys()].sort()
  const debts: Debt[] = []
  for (const from of people.filter((did) => balances.get(did)! < 0))
    for (const to of people) {
      const cents = Math.min(-balances.get(from)!, balances.get(to)!)
      if (cents <= 0) continue
      debts.push({ from, to, cents })
      add(from, cents)
      add(to, -cents)
    }
  return debts
}
