import { unavailable } from '../../errors.js'
import { messageOf } from '../../util/message-of.js'

const FULL = /^(SQLITE_FULL|53100)$/
// Faults in Pear's own SQL stay 500s. Their PostgreSQL classes are data, constraint and syntax.
const BUG = /^(SQLITE_(ERROR|CONSTRAINT|MISUSE|RANGE|MISMATCH)|2[23]...$|42...$)/

/** Turns a driver's failure into an answer that tells the caller what is wrong. */
export function storeError(error: unknown): Error {
  const code = String((error as { code?: unknown }).code)
  // The driver's error is left behind, since its other fields may quote a row.
  const cause = new Error(`${messageOf(error)} (${code})`)
  if (BUG.test(code)) return cause
  if (FULL.test(code)) return unavailable("The private store's disk is full", 'StorageFull', cause)
  return unavailable("The private store's database or disk is failing", 'StoreUnavailable', cause)
}
