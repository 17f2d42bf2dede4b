import { setTimeout as sleep } from 'node:timers/promises'
import { yieldToEventLoop } from './async.js'

interface Line {
  running: number
  waiting: (() => void)[]
}

/** Runs a few of each account's jobs at a time. The rest wait in order, and hold up no other account. */
export class AccountLimiter {
  readonly #lines = new Map<string, Line>()

  constructor(private readonly atOnce: number) {}

  /** `work` must not wait for another host, for news, or for a second place. */
  async run<T>(account: string, work: () => Promise<T>): Promise<T> {
    const line = this.#lines.get(account) ?? { running: 0, waiting: [] }
    this.#lines.set(account, line)
    if (line.running < this.atOnce) line.running++
    else {
      await new Promise<void>((resolve) => line.waiting.push(resolve))
      // On SQLite no job waits for anything, so the whole line would run in one turn of the event loop.
      await yieldToEventLoop()
    }
    try {
      return await work()
    } finally {
      const next = line.waiting.shift()
      if (next) next()
      else if (--line.running === 0) this.#lines.delete(account)
    }
  }
}

const SHORT_STEP_MS = 5
const LONGEST_REST_MS = 250

const longSteps = new AccountLimiter(1)
let rested: Promise<unknown> = Promise.resolve()

/**
 * Await it before a long step that cannot be split, such as parsing a large value. Such steps run one
 * at a time, the accounts in turns. After each, the event loop is left to short work for as long as it
 * took, since one call needs many turns of the loop. Never await it in a write transaction.
 */
export function beforeLongStep(account: string): Promise<void> {
  return longSteps.run(account, () => {
    const turn = rested.then(() => yieldToEventLoop())
    rested = turn.then(rest)
    return turn
  })
}

async function rest(): Promise<void> {
  const start = performance.now()
  await yieldToEventLoop()
  const ms = performance.now() - start
  if (ms > SHORT_STEP_MS) await sleep(Math.min(ms, LONGEST_REST_MS))
}
