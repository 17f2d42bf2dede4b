import type { Fields } from '../../../protocol/json.js'
import { type ParsedQuery, parseQuery, textOf, wordSteps } from '../../../protocol/query.js'
import { LARGE_BYTES } from '../../limits.js'
import { beforeLongStep } from '../../util/account-limiter.js'
import { pacer } from '../../util/async.js'
import type { Asked } from './asked.js'

/** Judges records as a query's `matches` does, and lets other requests run meanwhile. */
export class Matcher {
  readonly #pause = pacer()
  readonly #where: ParsedQuery

  constructor(
    private readonly query: Asked,
    private readonly reader: string,
  ) {
    this.#where = parseQuery({ where: query.where })
  }

  async parse(json: string): Promise<Fields> {
    if (json.length >= LARGE_BYTES) await beforeLongStep(this.reader)
    return JSON.parse(json)
  }

  async matches(value: Fields): Promise<boolean> {
    const { words } = this.query
    if (!this.#where.matches(value)) return false
    if (words.length === 0) return true
    await this.#pause()
    const missing = new Set(words)
    for (const some of wordSteps(textOf(value))) {
      for (const word of some) missing.delete(word)
      if (missing.size === 0) return true
      await this.#pause()
    }
    return false
  }
}
