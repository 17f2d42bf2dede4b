import { sql } from 'kysely'
import type { Caller } from '../../access/callers/caller.js'
import { isInScope } from '../../access/callers/scopes.js'
import type { Database } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import { deleteBatch, deleteByKey, selectByKey, upsertRow } from '../../store/sql/tables.js'
import type { Clock } from '../../util/clock.js'
import { type HomeAdmission, limitExceeded } from './home-admission.js'

/** What the apps with these collections have stored. Without them, an app that has all. */
interface List {
  collections?: string[]
  owners: string[]
  muted?: string[]
}

/** `muted` is left out if it is empty. */
interface Joined {
  joined: string[]
  muted?: string[]
}

type Changes = Record<'add' | 'remove' | 'mute' | 'unmute', string[]>

const MOST_BYTES = 20_000
const PEOPLE_PER_HOME = 20
const DAY_MS = 86_400_000
const KEPT_MS = 730 * DAY_MS

const selectJoined = selectByKey('joined')
const upsertJoined = upsertRow('joined')
const deleteJoined = deleteByKey('joined')
const touch = statement(
  (p: Slots<Omit<Schema['joined'], 'lists'>>) =>
    sql`update joined set seen_at = ${p.seen_at} where did = ${p.did}`,
)
const countPeople = statement(() => sql<{ count: number }>`select count(*) as count from joined`)
const isUnused = (p: Slots<{ before: number }>) => sql`seen_at < ${p.before}`
const selectUnused = statement(
  (p: Slots<{ before: number }>) => sql`select 1 as one from joined where ${isUnused(p)} limit 1`,
)
const deleteUnused = deleteBatch('joined', isUnused)

/** Keeps the owners whose cliques a person has joined, and those they have muted, which a stock PDS has no private place for. */
export class JoinedOwners {
  constructor(
    private readonly db: Database,
    private readonly admission: HomeAdmission,
    private readonly maxHomes: number,
    private readonly clock: Clock,
  ) {}

  async list(caller: Caller): Promise<Joined> {
    const row = await this.db.first(selectJoined, caller)
    const seen_at = this.clock.now()
    if (row && seen_at - row.seen_at > 30 * DAY_MS)
      await this.db.write((tx) => tx.run(touch, { ...row, seen_at }), { durable: false })
    return ownersFor(caller, listsOf(row))
  }

  async change(caller: Caller, changes: Changes): Promise<Joined> {
    const { did } = caller
    if (!(await this.db.first(selectJoined, { did }))) {
      if (changes.add.length + changes.mute.length === 0) return { joined: [] }
      await this.admission.admit(did)
      if ((await this.db.first(countPeople, {}))!.count >= PEOPLE_PER_HOME * this.maxHomes)
        throw limitExceeded(
          'This host keeps lists for as many people as it allows. Its operator can raise that',
        )
    }
    return this.db.write(async (tx) => {
      await tx.lock(`joined ${did}`)
      const old = await tx.first(selectJoined, { did })
      const changed = withChanges(caller, listsOf(old), changes)
      const lists = JSON.stringify(changed)
      if (lists.length > MOST_BYTES)
        throw limitExceeded('You have joined or muted too many owners. Leave or unmute some first')
      const row = { did, lists, seen_at: this.clock.now() }
      await tx.run(changed.length > 0 ? upsertJoined : deleteJoined, row)
      return ownersFor(caller, changed)
    })
  }

  async prune(): Promise<void> {
    const unused = { before: this.clock.now() - KEPT_MS }
    while (await this.db.first(selectUnused, unused))
      await this.db.write((tx) => tx.run(deleteUnused, unused), { durable: false })
  }
}

function listsOf(row?: Schema['joined']): List[] {
  return row ? JSON.parse(row.lists) : []
}

/** A later version of an app, with more collections, sees what the earlier one stored. */
function isVisible({ scopes }: Caller, { collections = ['*'] }: List): boolean {
  return collections.every((nsid) => isInScope(scopes.collections, nsid))
}

function ownersFor(caller: Caller, lists: List[]): Joined {
  const visible = lists.filter((list) => isVisible(caller, list))
  const all = (field: 'owners' | 'muted'): string[] =>
    [...new Set(visible.flatMap((list) => list[field] ?? []))].sort()
  const muted = all('muted')
  return { joined: all('owners'), muted: muted.length > 0 ? muted : undefined }
}

function withChanges(
  caller: Caller,
  lists: List[],
  { add, remove, mute, unmute }: Changes,
): List[] {
  const collections = caller.scopes.collections?.toSorted()
  let own = lists.find((list) => String(list.collections) === String(collections))
  if (!own) lists.push((own = { collections, owners: [] }))
  for (const list of lists.filter((one) => isVisible(caller, one))) {
    list.owners = list.owners.filter((did) => !remove.includes(did))
    list.muted = list.muted?.filter((did) => !unmute.includes(did))
  }
  own.owners = [...new Set([...own.owners, ...add])]
  if (mute.length > 0) own.muted = [...new Set([...(own.muted ?? []), ...mute])]
  return lists.filter(({ owners, muted = [] }) => owners.length + muted.length > 0)
}
