import { sql } from 'kysely'
import type { Host } from '../host/host.js'
import { Directory } from '../peers/directory.js'
import { HostedHomes } from '../peers/hosted-homes.js'
import { readTable } from '../store/copy.js'
import type { Database } from '../store/sql/database.js'
import { type Slots, statement } from '../store/sql/statement.js'

export interface Finding {
  /** A warning loses no data. */
  level: 'error' | 'warning'
  message: string
}

const INVARIANTS = Object.entries({
  'has a byte count that is not the sum of its records, versions, documents and blobs': sql<{
    owner: string
  }>`
    select owner from account a where erasing = 0 and bytes <>
      (select coalesce(sum(size), 0) from record where owner = a.owner) + (select coalesce(sum(size), 0) from version where owner = a.owner)
      + (select coalesce(sum(size), 0) from document_update where owner = a.owner)
      + (select coalesce(sum(size), 0) from blob where owner = a.owner)`,
  'has a wrong count of the bytes that others have stored': sql<{ owner: string }>`
    select owner from (
      select owner, updated_by as did, size from record where updated_by <> ''
      union all select owner, updated_by, size from version where updated_by <> ''
      union all select owner, author, size from document_update where author <> ''
      union all select owner, stored_by, size from blob where stored_by <> ''
      union all select owner, did, -bytes from writer
    ) stored where owner in (select owner from account where erasing = 0) group by owner, did having sum(size) <> 0`,
  'has a clique that lacks a member of one nested in it': sql<{ owner: string }>`
    select distinct n.owner from nesting n, member i where i.clique = n.inner_clique
      and not exists (select 1 from member m where m.clique = n.clique and m.did = i.did and m.role >= n.role)`,
  'has a wrong count of records': sql<{ owner: string }>`
    select owner from collection c where record_count <>
      (select count(*) from record where owner = c.owner and collection = c.collection)`,
  'has a wrong count of entries': sql<{ owner: string }>`
    select owner from (select owner, collection, grantee, count(*) as n from entry group by 1, 2, 3) e
    where n <> coalesce((select entry_count from share s
      where s.owner = e.owner and s.collection = e.collection and s.grantee = e.grantee), 0)`,
  'is a home with no steward': sql<{ owner: string }>`
    select owner from home h where state = 'open' and not exists (select 1 from steward where owner = h.owner)`,
  'has a wrong count of members': sql<{ owner: string }>`
    select owner from clique c where deleted = 0 and member_count <>
      (select count(*) from member where clique = c.clique)`,
}).map(([problem, query]) => ({ problem, select: statement(() => query) }))

const selectKeys = statement(
  (p: Slots<{ owner: string }>) => sql<{ storage_key: string; cid: string | null }>`
    select storage_key, cid from blob where owner = ${p.owner}
    union all select storage_key, null from loose_object where owner = ${p.owner}`,
)
const selectUnheld = statement(
  (p: Slots<{ owner: string }>) => sql<{ cid: string }>`
    select distinct cid from blob_ref ref where owner = ${p.owner}
      and not exists (select 1 from blob b where b.owner = ref.owner and b.cid = ref.cid)`,
)

export async function* checkDatabase(db: Database): AsyncGenerator<Finding> {
  for (const damage of await db.findDamage())
    yield { level: 'error', message: `The database file is damaged: ${damage}` }
  if (await db.needsScrub()) {
    yield {
      level: 'warning',
      message: 'Traces of an erased account may be left in the file. Run pear-pds db scrub',
    }
  }
  for (const { problem, select } of INVARIANTS) {
    for (const { owner } of await db.all(select, {}))
      yield { level: 'error', message: `${owner} ${problem}` }
  }
}

export async function* checkBlobs(
  db: Database,
  host: Pick<Host, 'accounts' | 'identities' | 'origin' | 'blobStorage' | 'stockBlobs'>,
): AsyncGenerator<Finding> {
  const directory = new Directory(host, new HostedHomes(db))
  for await (const accounts of readTable(db, 'account')) {
    for (const { owner, is_home } of accounts) {
      if (!is_home && !(await directory.keepsDataOf(owner))) {
        yield { level: 'warning', message: `${owner} has private data, but no account on this PDS` }
        continue
      }
      // Rows are read before and after the listing, so that uploads and sweeps raise no false alarm.
      const before = await db.all(selectKeys, { owner })
      const stored = new Set(await host.blobStorage.list(owner))
      const after = new Set(
        (await db.all(selectKeys, { owner })).map((row) => `${row.storage_key} ${row.cid}`),
      )
      for (const { storage_key, cid } of before) {
        if (cid === null || stored.has(storage_key) || !after.has(`${storage_key} ${cid}`)) continue
        yield { level: 'error', message: `${owner} is missing the bytes of the blob ${cid}` }
      }
      const known = [
        ...before.map((row) => row.storage_key),
        ...[...after].map((row) => row.split(' ')[0]),
      ]
      const stock = is_home ? [] : await host.stockBlobs.listCids(owner)
      for (const key of [...known, ...stock]) stored.delete(key!)
      for (const key of stored)
        yield { level: 'warning', message: `${owner} has an orphaned object, ${key}` }
      for (const { cid } of await db.all(selectUnheld, { owner })) {
        yield {
          level: 'warning',
          message: `${owner} references the blob ${cid}, which its import did not bring`,
        }
      }
    }
  }
}

export async function* checkOwners(
  db: Database,
  host: Pick<Host, 'accounts' | 'identities' | 'origin'>,
): AsyncGenerator<Finding> {
  const directory = new Directory(host, new HostedHomes(db))
  for await (const accounts of readTable(db, 'account')) {
    for (const { owner, bytes, is_home } of accounts) {
      const origin = bytes > 0 && (await directory.newHostOf(owner))
      // What a home leaves behind is erased in time.
      if (origin && !is_home)
        yield {
          level: 'warning',
          message: `${owner} has moved to ${origin}, and left ${bytes} bytes of private data here`,
        }
    }
  }
}
