import { type RawBuilder, sql } from 'kysely'
import type { RecordKey } from '../../../protocol/ids.js'
import { reading } from '../../store/encryption/store.js'
import { OwnerWrite } from '../../store/owner-write.js'
import type { Dialect } from '../../store/sql/dialect.js'
import type { Schema } from '../../store/sql/schema.js'
import { matches, type Slots, statement, text } from '../../store/sql/statement.js'
import { deleteByKey } from '../../store/sql/tables.js'
import { chunked, pacer } from '../../util/async.js'
import { currentConfig, indexedPaths } from './config.js'
import { type Term, Terms } from './terms.js'

type TermRow = Schema['term']

const TERMS_PER_STATEMENT = 1000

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

export async function addTerms(
  { tx, owner }: OwnerWrite,
  terms: Omit<TermRow, 'owner'>[],
): Promise<void> {
  const pause = pacer()
  for (const some of chunked(terms, TERMS_PER_STATEMENT)) {
    await tx.run(insertTerms, {
      owner,
      rows: JSON.stringify(some.map(({ field, term, rkey }) => [field, term, rkey])),
    })
    await pause()
  }
}

/** Call it before the record's row changes. It touches only the terms that differ. */
export async function updateTerms(
  write: OwnerWrite,
  key: RecordKey,
  exists: boolean,
  json?: string,
): Promise<void> {
  const { tx, owner } = write
  const { collection, rkey } = key
  const paths = indexedPaths(await currentConfig(write, collection))
  if (paths.length === 0) return
  const termsOf = (value?: string): Map<string, Term> =>
    new Map(
      (value ? new Terms(collection, write.key).of(JSON.parse(value), paths) : []).map((one) => [
        one.field + one.term,
        one,
      ]),
    )
  const before = termsOf(
    exists ? (await tx.first(selectStoredValue, { owner, collection, rkey }))?.json : undefined,
  )
  const after = termsOf(json)
  const pause = pacer()
  for (const [id, one] of before) {
    if (!after.delete(id)) await tx.post(deleteTerm, { ...one, owner, rkey })
    await pause()
  }
  await addTerms(
    write,
    [...after.values()].map((one) => ({ ...one, rkey })),
  )
}
