import type { ParsedQuery, Queried } from '../../../protocol/query.js'
import { holds, spaced, textOf, wordSteps } from '../../../protocol/search.js'
import { LARGE_BYTES } from '../../limits.js'
import { beforeLongStep } from '../../util/account-limiter.js'
import { pacer } from '../../util/async.js'
import { type Origin, queriedOf } from '../indexes/queried.js'
import { hasReleasedWords } from './released-search.js'

/** Judges records as a replica does, and lets other requests run meanwhile. */
export class Matcher {
  readonly #pause = pacer()

  constructor(
    private readonly query: ParsedQuery,
    private readonly reader: string,
    /** The search as it was given, if the reader's host is of an earlier release. */
    private readonly releasedSearch?: string,
  ) {}

  async parse(record: Origin & { json: string }): Promise<Queried> {
    if (record.json.length >= LARGE_BYTES) await beforeLongStep(this.reader)
    return queriedOf(record, JSON.parse(record.json))
  }

  async matches(record: Queried): Promise<boolean> {
    if (!this.query.passes(record) || !(await this.#hasWords(record))) return false
    return !this.releasedSearch || hasReleasedWords(textOf(record.value), this.releasedSearch)
  }

  async #hasWords(record: Queried): Promise<boolean> {
    const missing = new Set(this.query.sought)
    if (missing.size === 0) return true
    await this.#pause()
    for (const words of wordSteps(textOf(record.value))) {
      const text = spaced(words)
      for (const sought of words.length > 0 ? missing : []) {
        if (holds(text, sought)) missing.delete(sought)
        if (text.length >= LARGE_BYTES) await this.#pause()
      }
      if (missing.size === 0) return true
      await this.#pause()
    }
    return false
  }
}
