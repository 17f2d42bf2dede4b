// The only writer of homes and stewards.

import { Secp256k1Keypair } from '@atproto/crypto'
import { sql } from 'kysely'
import { reading } from '../../store/encryption/store.js'
import { HOME_HEAD, type Home, type Steward } from '../../store/homes.js'
import type { Reader } from '../../store/sql/database.js'
import type { HomeState } from '../../store/sql/schema.js'
import { type Slots, matches, statement } from '../../store/sql/statement.js'
import { deleteByKey, orUpdate, columnsOf, upsertRow } from '../../store/sql/tables.js'
import type { WriteContext } from '../../store/write-context.js'

export interface Secrets {
  name?: string
  /** The private signing key, in hexadecimal. */
  key: string
}

/** How long a home that is deleted, or has left, is kept. */
export const KEPT_MS = 30 * 86_400_000

const HEAD_COLUMNS = columnsOf('home').filter((column) => column !== 'secrets')

const upsertHead = statement(
  (p: Slots<Home>) => sql`
    insert into home (${sql.join(HEAD_COLUMNS.map(sql.ref))})
    values (${sql.join(HEAD_COLUMNS.map((column) => p[column]))}) ${orUpdate('home', HEAD_COLUMNS)}`,
)
const updateSecrets = statement(
  (p: Slots<{ owner: string; secrets: string }>) =>
    sql`update home set secrets = ${p.secrets} where ${matches(p, 'owner')}`,
)
const selectSecrets = reading(
  'home',
  statement(
    (p: Slots<{ owner: string }>) =>
      sql<{ secrets: string | null }>`select secrets from home where ${matches(p, 'owner')}`,
  ),
)
export const selectFounded = statement(
  (p: Slots<{ founder: string }>, _, dialect) => sql<Home & { is_stewarded: number }>`
    select ${HOME_HEAD},
      (select count(*) from steward s where s.owner = h.owner and s.did = h.founder) as is_stewarded
    from home h where founder = ${p.founder} and ${dialect.via('home_by_founder', 'h')}`,
)
export const upsertSteward = upsertRow('steward')
export const deleteSteward = deleteByKey('steward')

/** The fields of a home in `state`, with no move under way. */
export function entering(
  state: HomeState,
  now: number,
): Pick<Home, 'state' | 'since' | 'frozen_until' | 'destination' | 'pending'> {
  return { state, since: now, frozen_until: 0, destination: '', pending: '' }
}

/** Call it for a change of stewards too: a restore tells by the revision which side is newer. */
export async function saveHome(ctx: WriteContext, home: Home): Promise<Home> {
  const row = { ...home, revision: Math.max(ctx.clock, home.revision + 1) }
  ctx.account.is_home = 1
  await ctx.tx.run(upsertHead, row)
  ctx.tx.signal(ctx.owner)
  return row
}

export async function saveSecrets(ctx: WriteContext, secrets: Secrets): Promise<void> {
  const { owner } = ctx
  await ctx.tx.run(updateSecrets, {
    owner,
    secrets: ctx.encrypted('home', { owner }, JSON.stringify(secrets)),
  })
}

export async function readSecrets(db: Reader, owner: string): Promise<Secrets | undefined> {
  const text = (await db.first(selectSecrets, { owner }))?.secrets
  return text ? JSON.parse(text) : undefined
}

export async function readKeypair(
  db: Reader,
  owner: string,
): Promise<Secp256k1Keypair | undefined> {
  const secrets = await readSecrets(db, owner)
  return secrets && Secp256k1Keypair.import(secrets.key)
}

export async function newSigningKey(): Promise<{ did: string; key: string }> {
  const keypair = await Secp256k1Keypair.create({ exportable: true })
  return { did: keypair.did(), key: Buffer.from(await keypair.export()).toString('hex') }
}

export async function addSteward(ctx: WriteContext, did: string, rotationKey = ''): Promise<void> {
  const row = { owner: ctx.owner, did, rotation_key: rotationKey, gone_since: 0 }
  await ctx.tx.run(upsertSteward, { ...row, checked_at: ctx.now })
  ctx.events.push({ kind: 'home', action: 'addSteward', steward: did })
}

const deleteInvitesBy = statement(
  (p: Slots<{ owner: string; did: string }>) =>
    sql`delete from invite where owner = ${p.owner} and created_by = ${p.did}`,
)

/** Their invites go too, since one of those could make them a manager again. */
export async function removeSteward(ctx: WriteContext, steward: Steward): Promise<void> {
  await ctx.tx.run(deleteSteward, steward)
  await ctx.tx.run(deleteInvitesBy, steward)
  ctx.events.push({ kind: 'home', action: 'removeSteward', steward: steward.did })
}
