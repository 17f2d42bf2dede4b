// Pear splits and folds the words itself, so that both databases and a replica agree on them.
// The database's full-text index gets a token for each.
import { hash } from 'node:crypto'
import { sql } from 'kysely'
import type { Schema } from '../../store/sql/schema.js'
import { int, matches, type Slots, statement, text } from '../../store/sql/statement.js'
import { deleteBatch } from '../../store/sql/tables.js'
import { WriteContext } from '../../store/write-context.js'
import { chunked, chunkedBySize, pacer } from '../../util/async.js'
import type { Term } from './terms.js'

// A long record takes several rows, so that each statement is short and within PostgreSQL's limit on a vector.
const TOKENS_PER_ROW = 200
export const WORD_ROWS_PER_STEP = 25

type Part = [field: string, rkey: string, part: number, tokens: string]

const insertParts = statement(
  (p: Slots<{ owner: string; rows: string }>, _, dialect) => sql`
    insert into words (owner, field, rkey, part, tokens)
    select ${text(p.owner)}, value ->> 0, value ->> 1, ${int(sql<number>`value ->> 2`)}, value ->> 3
    from ${dialect.tuplesOf(p.rows)} t where true on conflict do nothing`,
)
const deletePartsFrom = statement(
  (p: Slots<Omit<Schema['words'], 'tokens'>>) =>
    sql`delete from words where ${matches(p, 'owner', 'field', 'rkey')} and part >= ${p.part}`,
)

export const deleteSomeWords = deleteBatch(
  'words',
  (p: Slots<{ owner: string; field: string }>) => matches(p, 'owner', 'field'),
  WORD_ROWS_PER_STEP,
)

/** It differs for each owner and collection, so a search never walks another's matches. */
export function tokenOf(owner: string, { field, term }: Term): string {
  return hash('sha256', `${owner} ${field} ${term}`, 'base64url').slice(0, 8)
}

async function partsOf(owner: string, rkey: string, words: Term[]): Promise<Part[]> {
  const pause = pacer()
  const tokens: string[] = []
  for (const some of chunked(words, 1000)) {
    for (const word of some) tokens.push(tokenOf(owner, word))
    await pause()
  }
  // Sorted, so that an encrypted store does not show the order of the words.
  return chunked(tokens, TOKENS_PER_ROW).map((some, part) => [
    words[0]!.field,
    rkey,
    part,
    some.sort().join(' '),
  ])
}

async function insert({ tx, owner }: WriteContext, parts: Part[]): Promise<void> {
  const pause = pacer()
  for (const some of chunkedBySize(parts, Infinity, 20_000, (part) => part[3].length)) {
    await tx.pipeline(insertParts, { owner, rows: JSON.stringify(some) })
    await pause()
  }
}

/** A record that has its rows already keeps them. */
export async function addWords(ctx: WriteContext, byKey: Map<string, Term[]>): Promise<void> {
  const parts: Part[] = []
  for (const [rkey, words] of byKey) parts.push(...(await partsOf(ctx.owner, rkey, words)))
  await insert(ctx, parts)
}

/** `count` is a generous guess at how many the record has, and only sets the size of the steps. */
export async function deleteWords(
  { tx, owner }: WriteContext,
  key: { field: string; rkey: string },
  count: number,
): Promise<void> {
  const pause = pacer()
  for (let part = Math.ceil(count / TOKENS_PER_ROW); part > 0;) {
    part = Math.max(0, part - WORD_ROWS_PER_STEP)
    await tx.pipeline(deletePartsFrom, { ...key, owner, part })
    await pause()
  }
}
