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
import { isWordField, type Term, Terms } from './terms.js'
import { addWords, replaceWords } from './word-rows.js'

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

const isWord = ({ field }: Term): boolean => isWordField(field)

/** For the build of an index, which meets records that a write has indexed already. */
export async function addTerms(write: OwnerWrite, terms: Omit<TermRow, 'owner'>[]): Promise<void> {
  await insertAll(
    write,
    terms.filter((one) => !isWord(one)),
  )
  await addWords(
    write,
    Map.groupBy(terms.filter(isWord), ({ rkey }) => rkey),
  )
}

async function insertAll(
  { tx, owner }: OwnerWrite,
  terms: Omit<TermRow, 'owner'>[],
): Promise<void> {
  const pause = pacer()
  for (const some of chunked(terms, TERMS_PER_STATEMENT)) {
    await tx.post(insertTerms, {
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
  const termsOf = (value?: string): Term[] =>
    value ? new Terms(collection, write.key).of(JSON.parse(value), paths) : []
  const before = termsOf(
    exists ? (await tx.first(selectStoredValue, { owner, collection, rkey }))?.json : undefined,
  )
  const after = termsOf(json)
  await replaceWords(write, rkey, before.filter(isWord), after.filter(isWord))

  const added = new Map(
    after.filter((one) => !isWord(one)).map((one) => [one.field + one.term, { ...one, rkey }]),
  )
  const pause = pacer()
  for (const one of before.filter((term) => !isWord(term))) {
    if (!added.delete(one.field + one.term)) await tx.post(deleteTerm, { ...one, owner, rkey })
    await pause()
  }
  await insertAll(write, [...added.values()])
}
