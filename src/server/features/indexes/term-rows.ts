import { type RawBuilder, sql } from 'kysely'
import type { RecordKey } from '../../../protocol/ids.js'
import { reading } from '../../store/encryption/store.js'
import type { Dialect } from '../../store/sql/dialect.js'
import type { Schema } from '../../store/sql/schema.js'
import { matches, type Slots, statement, text } from '../../store/sql/statement.js'
import { deleteByKey } from '../../store/sql/tables.js'
import { WriteContext } from '../../store/write-context.js'
import { chunked, pacer } from '../../util/async.js'
import { currentConfig, indexedParts } from './config.js'
import { type OriginRow, queriedOfRow } from './queried.js'
import { type Indexed, isWordField, OVERFLOW, type Term, Terms } from './terms.js'
import { addWords, deleteWords } from './word-rows.js'

type TermRow = Schema['term']

const TERMS_PER_STATEMENT = 1000
/** On SQLite every account's writes wait for an atomic batch. Past this many, its records' texts overflow. */
const WORD_TERMS_PER_BATCH = 120_000
const wordTermsSpent = new WeakMap<WriteContext, number>()

/** For the indexes and the versions, which the owner's transaction keeps. It goes to no caller. */
export const selectStoredValue = reading(
  'record',
  statement(
    (p: Slots<RecordKey>) =>
      sql<{
        json: string
      }>`select json from record where ${matches(p, 'owner', 'collection', 'rkey')}`,
  ),
)

type Batch = { owner: string; rows: string }

const rowsOf = (p: Slots<Batch>, dialect: Dialect): RawBuilder<unknown> =>
  sql`select ${text(p.owner)}, value ->> 0, value ->> 1, value ->> 2 from ${dialect.tuplesOf(p.rows)} t where true`

const insertTerms = statement(
  (p: Slots<Batch>, _, dialect) =>
    sql`insert into term (owner, field, term, rkey) ${rowsOf(p, dialect)} on conflict do nothing`,
)
const deleteTerm = deleteByKey('term')

const isWord = ({ field, term }: Term): boolean => isWordField(field) && term !== OVERFLOW

/** Rows that are there stay, since the build of an index meets records that a write has indexed already. */
export async function addTerms(ctx: WriteContext, terms: Omit<TermRow, 'owner'>[]): Promise<void> {
  await insertAll(
    ctx,
    terms.filter((one) => !isWord(one)),
  )
  await addWords(
    ctx,
    Map.groupBy(terms.filter(isWord), ({ rkey }) => rkey),
  )
}

async function insertAll(
  { tx, owner }: WriteContext,
  terms: Omit<TermRow, 'owner'>[],
): Promise<void> {
  const pause = pacer()
  for (const some of chunked(terms, TERMS_PER_STATEMENT)) {
    await tx.pipeline(insertTerms, {
      owner,
      rows: JSON.stringify(some.map(({ field, term, rkey }) => [field, term, rkey])),
    })
    await pause()
  }
}

/** Call it before the record's row changes. It touches only the terms that differ. */
export async function updateTerms(
  ctx: WriteContext,
  key: RecordKey,
  old?: OriginRow,
  next?: OriginRow & { json: string },
): Promise<void> {
  const { tx, owner } = ctx
  const { collection, rkey } = key
  const parts = indexedParts(await currentConfig(ctx, collection))
  if (parts.length === 0) return
  const maker = new Terms(collection, ctx.key)
  const stored = old && (await tx.first(selectStoredValue, { owner, collection, rkey }))
  const pause = pacer()
  const read = async (row?: OriginRow, json?: string): Promise<Indexed[]> => {
    const fields = row && json ? maker.read(queriedOfRow(row, json), parts) : []
    await pause()
    return fields
  }
  const [before, after] = [await read(old, stored?.json), await read(next, next?.json)]
  const added: Omit<TermRow, 'owner'>[] = []
  for (let at = 0; at < Math.max(before.length, after.length); at++) {
    const [was, is] = [before[at], after[at]]
    if (was && is && isSame(was.values, is.values)) continue
    const { field } = (was ?? is)!
    const terms = new Set(is && (await termsWithinBudget(ctx, maker, { ...is, rkey })))
    if (was) await removeOthers(ctx, maker, { ...was, rkey }, terms)
    for (const term of terms) added.push({ field, term, rkey })
    await pause()
  }
  await addTerms(ctx, added)
}

async function termsWithinBudget(
  ctx: WriteContext,
  maker: Terms,
  indexed: Indexed & { rkey: string },
): Promise<string[]> {
  if (!ctx.isTransaction || !isWordField(indexed.field)) return maker.of(indexed, indexed.rkey)
  const spent = wordTermsSpent.get(ctx) ?? 0
  const terms = spent < WORD_TERMS_PER_BATCH ? await maker.of(indexed, indexed.rkey) : [OVERFLOW]
  wordTermsSpent.set(ctx, spent + terms.length)
  return terms
}

/** Deletes the rows of an old value, and takes out of `wanted` the terms whose rows can stay. */
async function removeOthers(
  ctx: WriteContext,
  maker: Terms,
  old: Indexed & { rkey: string },
  wanted: Set<string>,
): Promise<void> {
  const { tx, owner } = ctx
  const { field, values, rkey } = old
  const rowOf = (term: string): TermRow => ({ owner, field, term, rkey })
  if (isWordField(field)) {
    await deleteWords(ctx, { field, rkey }, 2 * (values[0] as string).length)
    return void (await tx.pipeline(deleteTerm, rowOf(OVERFLOW)))
  }
  const pause = pacer()
  const terms = await maker.of(old, rkey)
  if (terms[0] !== OVERFLOW) {
    for (const term of terms) if (!wanted.delete(term)) await tx.pipeline(deleteTerm, rowOf(term))
    return
  }
  await tx.pipeline(deleteTerm, rowOf(OVERFLOW))
  // Earlier releases gave each item a row, however long the list.
  if (!(await tx.run(deleteTerm, rowOf(maker.term(field, values[0]))))) return
  for (const value of values) {
    await tx.pipeline(deleteTerm, rowOf(maker.term(field, value)))
    await pause()
  }
}

function isSame(a: unknown[], b: unknown[]): boolean {
  return a.length === b.length && a.every((value, at) => value === b[at])
}
