import { expect, vi } from 'vitest'
import { Waiters } from '../../src/server/access/waiters.js'
import { LIMITS } from '../../src/server/limits.js'
import { runSql } from './store.js'

/** Starts a long poll, and resolves once a host in this process holds it. `answer` is the call's. */
export async function held(reader, call) {
  const hold = vi.spyOn(Waiters.prototype, 'hold')
  const answer = call()
  await expect.poll(() => hold.mock.calls.map(([caller]) => caller.did)).toContain(reader.did)
  hold.mockRestore()
  return { answer }
}

/** Resolves once the host has finished, or given up, every notice about the collection. */
export const noticesSettle = (host, collection) =>
  expect
    .poll(() =>
      runSql(
        host,
        `select target from outbox where collection = '${collection}' and due_at is not null`,
      ),
    )
    .toEqual([])

/**
 * As `held`, for a host in another process. It starts one call more than an account may have waiting,
 * so the refusal of one shows that the others are held. `answer` is the first of theirs.
 */
export async function heldElsewhere(call) {
  const calls = Array.from({ length: LIMITS.waitersPerAccount + 1 }, call)
  await expect(Promise.race(calls)).rejects.toThrow('requests waiting')
  return { answer: Promise.any(calls) }
}
