import { sql } from 'kysely'
import { mayByOwnership } from '../../access/policy.js'
import { invalid } from '../../errors.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import { WriteContext } from '../../store/write-context.js'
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
export async function keepDenies(ctx: WriteContext): Promise<void> {
  const { tx, owner, now } = ctx
  if (mayByOwnership(ctx, 'liftDeny')) return
  let count = 0
  for (const { clique, dids } of ctx.events.flatMap((event) =>
    event.kind === 'members' && event.action === 'remove' ? event : [],
  )) {
    const denies = await tx.all(selectDenies, { owner, grantee: clique, now })
    if ((count += denies.length * dids.length) > MOST_KEPT) {
      throw invalid(
        `This would carry over more than ${MOST_KEPT} denies, so only the owner can do it`,
        'CliqueInUse',
      )
    }
    for (const deny of denies) for (const grantee of dids) await keep(ctx, { ...deny, grantee })
  }
}

async function keep(ctx: WriteContext, deny: Entry): Promise<void> {
  const own = await ctx.tx.first(selectEntry, deny)
  if (own?.effect === 'deny' && (own.expires_at ?? Infinity) >= (deny.expires_at ?? Infinity))
    return
  await putEntry(ctx, deny, 'deny', { expiresAt: deny.expires_at })
}
