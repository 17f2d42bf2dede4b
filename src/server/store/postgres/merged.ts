// Joins statements into one. Sending and starting one costs both sides about as much as a few rows do.
import type pg from 'pg'

export type Prepared = Required<Pick<pg.QueryConfig<unknown[]>, 'name' | 'text' | 'values'>>

/** Each connection keeps a plan for every combination. */
const MOST_COMBINATIONS = 100

const combinations = new Map<string, Omit<Prepared, 'values'>>()

function merged(parts: Prepared[], join: (texts: string[]) => string): Prepared | undefined {
  if (parts.length < 2) return undefined
  const key = parts.map(({ name }) => name).join()
  if (!combinations.has(key)) {
    if (combinations.size === MOST_COMBINATIONS) return undefined
    let taken = 0
    const texts = parts.map(({ text, values }) => {
      const renumbered = text.replace(/\$(\d+)/g, (_, place) => `$${Number(place) + taken}`)
      taken += values.length
      return renumbered
    })
    combinations.set(key, { name: `m${combinations.size}`, text: join(texts) })
  }
  return { ...combinations.get(key)!, values: parts.flatMap(({ values }) => values) }
}

/** Each row of the result has the `part` that found it, and that `row`. Undefined if they are to go one by one. */
export function mergedReads(parts: Prepared[]): Prepared | undefined {
  return merged(parts, (texts) =>
    texts
      .map((text, part) => `select ${part} as part, to_json(found) as row from (${text}) found`)
      .join(' union all '),
  )
}

/** No part sees another's changes, so each must have a table of its own. The one row of the result says which `changed` any. */
export function mergedWrites(parts: Prepared[]): Prepared | undefined {
  return merged(parts, (texts) => {
    const writes = texts.map((text, part) => `w${part} as (${text} returning 1)`)
    const flags = texts.map((_, part) => `exists (select from w${part})`)
    return `with ${writes.join(', ')} select json_build_array(${flags.join(', ')}) as changed`
  })
}
