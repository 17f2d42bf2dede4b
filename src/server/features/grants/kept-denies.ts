import { sql } from 'kysely'
import { invalid } from '../../errors.js'
import { OwnerWrite } from '../../store/owner-write.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import { type Entry, putEntry, selectEntry } from './entries.js'

const MOST_KEPT = 1000

const selectDenies = statement(
  (p: Slots<{ owner: string; grantee: string; now: number }>, _, dialect) => {
    const isDeny = sql`e.grantee = s.grantee and e.owner = s.owner and e.collection = s.collection
    and e.effect = 'deny' and ${dialect.via('entry_by_grantee', 'e')}`
    return sql<Entry>`
    select e.* from share s ${dialect.lookUp(dialect.pinned('entry_by_grantee', 'entry e'), isDeny)}
    where s.grantee = ${p.grantee} and s.owner = ${p.owner} and ${dialect.via('share_by_grantee', 's')}
      and (e.expires_at is null or e.expires_at > ${p.now})
    limit ${sql.lit(MOST_KEPT + 1)}`
  },
)

/**
 * Listens to writes. Only the owner lifts a deny, so whoever gets out of a denied clique by anyone
 * else's doing takes its denies along, under their own DID.
 */
export async function keepDenies(write: OwnerWrite): Promise<void> {
  const { tx, owner, now } = write
  if (write.actor === owner) return
  let count = 0
  for (const { clique, dids } of write.events.flatMap((event) =>
    event.kind === 'members' && event.action === 'remove' ? event : [],
  )) {
    const denies = await tx.all(selectDenies, { owner, grantee: clique, now })
    if ((count += denies.length * dids.length) > MOST_KEPT) {
      throw invalid(
        `This would carry over more than ${MOST_KEPT} denies, so only the owner can do it`,
        'CliqueInUse',
      )
    }
    for (const deny of denies) for (const grantee of dids) await keep(write, { ...deny, grantee })
  }
}

async function keep(write: OwnerWrite, deny: Entry): Promise<void> {
  const own = await write.tx.first(selectEntry, deny)
  if (own?.effect === 'deny' && (own.expires_at ?? Infinity) >= (deny.expires_at ?? Infinity))
    return
  await putEntry(write, deny, 'deny', { expiresAt: deny.expires_at })
}
