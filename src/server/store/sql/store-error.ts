import { unavailable } from '../../errors.js'
import { messageOf } from '../../util/message-of.js'

const FULL = /^(SQLITE_FULL|53100)$/
// The server's limits on a lock wait, a statement and an idle transaction.
const TIMED_OUT = /^(55P03|57014|25P03)$/
// Faults in Pear's own SQL stay 500s. Their PostgreSQL classes are data, constraint and syntax.
const BUG = /^(SQLITE_(ERROR|CONSTRAINT|MISUSE|RANGE|MISMATCH)|2[23]...$|42...$)/
// The database itself has turned these down: for the data, a limit, a deadlock or a trigger.
const REFUSED = /^(22|23|40|54|P0)...$/

const refusals = new WeakSet<Error>()

/** Whether the transaction is sure to have rolled back. After a lost connection, it may have committed. */
export function isRefusedByDatabase(error: unknown): boolean {
  return refusals.has(error as Error)
}

/** Turns a driver's failure into an answer that tells the caller what is wrong. */
export function storeError(error: unknown): Error {
  const code = String((error as { code?: unknown }).code)
  const answer = answerFor(error, code)
  if (REFUSED.test(code)) refusals.add(answer)
  return answer
}

function answerFor(error: unknown, code: string): Error {
  // The driver's error is left behind, since its other fields may quote a row.
  const cause = new Error(code === 'undefined' ? messageOf(error) : `${messageOf(error)} (${code})`)
  if (BUG.test(code)) return cause
  if (FULL.test(code)) return unavailable("The private store's disk is full", 'StorageFull', cause)
  if (TIMED_OUT.test(code))
    return unavailable('The private store took too long. Try again', 'StoreUnavailable', cause)
  return unavailable("The private store's database or disk is failing", 'StoreUnavailable', cause)
}
