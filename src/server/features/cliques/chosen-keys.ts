// A client may choose a clique's key, so that it can make one offline. No key serves twice, or old grants would open again.

import { sql } from 'kysely'
import { invalid } from '../../errors.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import { deleteByKey, selectByKey, upsertRow } from '../../store/sql/tables.js'
import type { WriteContext } from '../../store/write-context.js'
import { selectClique } from './clique-rows.js'

/** The host's own keys are UUIDs, which have another form. */
const CHOSEN_KEY = /^[a-z\d]{24}$/
/** A client's keys start with the time. So once this many are remembered, any that sorts before them is refused. */
export const REMEMBERED_KEYS = 1000

const selectUsed = selectByKey('used_clique_key')
const upsertUsed = upsertRow('used_clique_key')
const deleteUsed = deleteByKey('used_clique_key')
export const selectUsedKeys = statement(
  (p: Slots<{ owner: string }>) =>
    sql<{ key: string }>`select key from used_clique_key where owner = ${p.owner} order by key`,
)
/** The lowest key within the limit, and the next lower one if there is any. */
const selectLowest = statement(
  (p: Slots<{ owner: string }>) => sql<{ owner: string; key: string }>`
    select owner, key from used_clique_key where owner = ${p.owner}
    order by key desc limit 2 offset ${sql.lit(REMEMBERED_KEYS - 1)}`,
)

export async function assertUnused({ tx, owner }: WriteContext, key: string): Promise<void> {
  if (!CHOSEN_KEY.test(key)) throw invalid("A clique's key has 24 digits and small letters")
  const isUsed =
    (await tx.first(selectClique, { clique: `clique:${owner}/${key}` })) ||
    (await tx.first(selectUsed, { owner, key }))
  if (isUsed) throw invalid('A clique has or has had this key', 'CliqueKeyUsed')
  if (key < ((await tx.first(selectLowest, { owner }))?.key ?? ''))
    throw invalid(
      "The host cannot tell whether this key is new. Check the device's clock",
      'CliqueKeyTooOld',
    )
}

/** For a clique that is being deleted, given by its id or its key. */
export async function retireKey({ tx, owner }: WriteContext, clique: string): Promise<void> {
  const key = clique.slice(clique.indexOf('/') + 1)
  if (!CHOSEN_KEY.test(key)) return
  await tx.run(upsertUsed, { owner, key })
  const [, surplus] = await tx.all(selectLowest, { owner })
  if (surplus) await tx.run(deleteUsed, surplus)
}
