import { recordUri } from '../../../protocol/ids.js'
import type { PendingWrite } from '../../hook-types.js'
import { chunked } from '../../util/async.js'
import { HookRunner } from '../hooks/hook-runner.js'
import type { ValidWrite } from './record-writes.js'
import type { Plan } from './write-judge.js'

const AT_ONCE = 8

class Unreviewed extends Error {}

/**
 * Shows writes to `beforeWrite` with no lock held. A first run of the transaction finds what each allowed write
 * would store, and is rolled back. So the hook sees the result of a patch, and nothing that a stranger sends.
 */
export class WriteReview {
  readonly #verdicts = new Map<ValidWrite, Error | undefined>()
  readonly #open = new Map<ValidWrite, PendingWrite>()

  constructor(private readonly hooks: HookRunner) {}

  /** Throws the hook's refusal. */
  check(one: ValidWrite, { key, old, content }: Plan, actor: string): void {
    const refusal = this.#verdicts.get(one)
    if (refusal) throw refusal
    if (this.#verdicts.has(one) || (!old && !content)) return
    const action = !content ? 'delete' : old ? 'update' : 'create'
    this.#open.set(one, {
      owner: key.owner,
      actor,
      action,
      collection: key.collection,
      uri: recordUri(key),
      value: content && JSON.parse(content.json),
    })
  }

  /** For the end of the transaction. */
  assertComplete(): void {
    if (this.#open.size > 0) throw new Unreviewed()
  }

  async run<T>(transact: () => Promise<T>): Promise<T> {
    for (;;) {
      try {
        return await transact()
      } catch (error) {
        if (!(error instanceof Unreviewed)) throw error
      }
      for (const some of chunked([...this.#open], AT_ONCE)) {
        await Promise.all(
          some.map(async ([one, pending]) =>
            this.#verdicts.set(one, await this.hooks.ask('beforeWrite', pending)),
          ),
        )
      }
      this.#open.clear()
    }
  }
}
