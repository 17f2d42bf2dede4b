import { recordUri } from '../../../protocol/ids.js'
import type { PendingWrite } from '../../hook-types.js'
import type { HookRunner } from '../hooks/hook-runner.js'
import type { ValidWrite } from './record-writes.js'
import type { Plan } from './write-plan.js'

const AT_ONCE = 8

/**
 * Shows writes to `beforeWrite` with no lock held. A first run of the transaction finds what each allowed write
 * would store, and is rolled back. So the hook sees the result of a patch, and nothing that a stranger sends.
 */
export class WriteReview {
  /** Each holds only for the action and the value that the hook saw. */
  readonly #verdicts = new Map<ValidWrite, { subject: string; refusal?: Error }>()
  #unasked: [ValidWrite, Plan][] = []

  constructor(
    private readonly hooks: HookRunner,
    private readonly actor: string,
  ) {}

  get hasQuestions(): boolean {
    return this.#unasked.length > 0
  }

  /** False if the hook has yet to see what this would store. Throws its refusal. */
  isApproved(one: ValidWrite, plan: Plan): boolean {
    if (!plan.old && !plan.content) return true
    const verdict = this.#verdicts.get(one)
    if (verdict?.subject !== subjectOf(plan)) return false
    if (verdict.refusal) throw verdict.refusal
    return true
  }

  /** The transaction must then be rolled back. */
  askLater(one: ValidWrite, plan: Plan): void {
    this.#unasked.push([one, plan])
  }

  async ask(): Promise<void> {
    let left = this.#unasked.splice(0)
    while (left.length > 0) {
      const refused = await Promise.all(left.splice(0, AT_ONCE).map((pair) => this.#ask(...pair)))
      // Later values of a refused record were built on one that will not be stored.
      left = left.filter(([, { key }]) => !refused.includes(recordUri(key)))
    }
  }

  /** Resolves to the record's URI if it is refused. */
  async #ask(one: ValidWrite, plan: Plan): Promise<string | undefined> {
    const { key, content } = plan
    const uri = recordUri(key)
    const refusal = await this.hooks.ask('beforeWrite', {
      owner: key.owner,
      actor: this.actor,
      action: actionOf(plan),
      collection: key.collection,
      uri,
      value: content && JSON.parse(content.json),
    })
    this.#verdicts.set(one, { subject: subjectOf(plan), refusal })
    return refusal && uri
  }
}

function actionOf({ old, content }: Plan): PendingWrite['action'] {
  return !content ? 'delete' : old ? 'update' : 'create'
}

function subjectOf(plan: Plan): string {
  return `${actionOf(plan)} ${plan.content?.cid}`
}
