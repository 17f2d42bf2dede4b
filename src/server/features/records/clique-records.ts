// Deletes the records that were created in a deleted clique, in short transactions that can be repeated.

import { sql } from 'kysely'
import { type RecordKey, isClique, recordUri } from '../../../protocol/ids.js'
import { RANK } from '../../../protocol/roles.js'
import type { Reader } from '../../store/sql/database.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import type { Transactor } from '../../store/transactor.js'
import type { WriteContext } from '../../store/write-context.js'
import { pacer } from '../../util/async.js'
import type { HookRunner } from '../hooks/hook-runner.js'
import { removeRecord } from './record-rows.js'
import { keepingVersion, planRetention } from './version-retention.js'

type Place = Omit<RecordKey, 'rkey'> & { clique: string }

const KEYS_PER_STEP = 200
const STEP_MS = 50

/** The next records that the clique has an allow for, each with the clique that it was created in. */
const selectGranted = statement((p: Slots<Place & { after: string }>, _, dialect) => {
  const isGranted = sql`r.owner = e.owner and r.collection = e.collection and r.rkey = e.rkey || ''`
  return sql<{ rkey: string; clique: string }>`
    select e.rkey, r.clique from entry e ${dialect.lookUp('record r', isGranted)}
    where e.grantee = ${p.clique} and e.owner = ${p.owner} and e.collection = ${p.collection}
      and e.effect = 'allow' and e.rkey > ${p.after} and ${dialect.via('entry_by_grantee', 'e')}
    order by e.rkey limit ${sql.lit(KEYS_PER_STEP)}`
})

/** A record whose deletion the operator's hook refuses stays, as the owner's alone. */
export async function deleteRecordsOf(
  place: Place,
  { db, transactor, hooks }: { db: Reader; transactor: Transactor; hooks: HookRunner },
): Promise<void> {
  const { owner, collection, clique } = place
  const pause = pacer()
  for (let after: string | undefined = ''; after !== undefined; await pause()) {
    const rows: { rkey: string; clique: string }[] = await db.all(selectGranted, {
      ...place,
      after,
    })
    let left: RecordKey[] = []
    for (const { rkey } of rows.filter((row) => row.clique === clique)) {
      const key = { owner, collection, rkey }
      const write = {
        owner,
        actor: owner,
        action: 'delete',
        collection,
        uri: recordUri(key),
      } as const
      if (!(await hooks.ask('beforeWrite', write))) left.push(key)
    }
    while (left.length > 0)
      left = await transactor.transact(owner, (ctx) => deleteSome(ctx, clique, left))
    after = rows[KEYS_PER_STEP - 1]?.rkey
  }
}

/** A record can be created in several cliques, and its `clique` names only the first. */
async function isInAnother(ctx: WriteContext, key: RecordKey, clique: string): Promise<boolean> {
  return (await ctx.entries(key)).some(
    ({ grantee, role }) => grantee !== clique && isClique(grantee) && role === RANK.writer,
  )
}

/** Resolves to the keys that it had no time for. */
async function deleteSome(
  ctx: WriteContext,
  clique: string,
  keys: RecordKey[],
): Promise<RecordKey[]> {
  const deadline = performance.now() + STEP_MS
  for (const [index, key] of keys.entries()) {
    if (index > 0 && performance.now() > deadline) return keys.slice(index)
    const old = await ctx.head(key)
    // The owner may have used the key again since it was read.
    if (old?.clique !== clique || (await isInAnother(ctx, key, clique))) continue
    const retention = await planRetention(ctx, old)
    const remove = (): Promise<void> => removeRecord(ctx, old, retention !== undefined)
    await (retention ? keepingVersion(ctx, old, retention, true, remove) : remove())
  }
  return []
}
