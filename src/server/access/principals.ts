import { type Expression, type RawBuilder, sql } from 'kysely'
import { cliqueOwner } from '../../protocol/ids.js'
import { RANK } from '../../protocol/roles.js'
import type { Directory } from '../peers/directory.js'
import type { Reader } from '../store/sql/database.js'
import type { Dialect } from '../store/sql/dialect.js'
import type { Rank } from '../store/sql/schema.js'
import { type Slots, statement } from '../store/sql/statement.js'
import { type Clock } from '../util/clock.js'
import type { RemoteMemberships } from './remote-memberships.js'
import type { Principal } from './rule.js'
import { foreignShares } from './shares.js'

/** An owner's grant to somebody else's clique. */
export interface ForeignGrant {
  owner: string
  grantee: string
  role?: Rank
}

/** A principal, with the cliques whose hosts could not be asked. */
export interface ResolvedPrincipal extends Principal {
  /** Grants to cliques whose host did not answer. They open nothing, but have not been revoked. */
  unanswered: ForeignGrant[]
  /** When a waiting feed must look again, though nothing has woken it. */
  recheckAt: number
  isRecalled: boolean
}

const selectForeignShares = statement(
  (p: Slots<{ reader: string; owners: string[]; collection: string }>, _, dialect) =>
    sql<ForeignGrant>`select owner, grantee from ${foreignShares(p, dialect)} e`,
)

/** The owner's grants to other people's cliques, at each `collection` and `rkey` that `keys` selects. */
export function foreignGrantsAt(
  owner: Expression<string>,
  keys: Expression<unknown>,
  dialect: Dialect,
): RawBuilder<ForeignGrant> {
  const isAtKey = sql`e.owner = ${owner} and e.collection = k.collection and e.rkey = k.rkey
    and e.grantee > 'clique:' and e.grantee < 'clique;' and e.is_foreign = 1`
  return sql`select distinct e.owner, e.grantee, e.role from (${keys}) k ${dialect.lookUp('entry e', isAtKey)}`
}

/** A principal for whom grants to other people's cliques do not count. */
export function localPrincipal(reader: string, now: number): Principal {
  return {
    reader,
    now,
    hostedCliques: [],
    vouchedCliques: [],
    vouchedRoles: [],
    namedOnly: 0,
  }
}

export function isPlain({ hostedCliques, vouchedCliques }: Principal): boolean {
  return hostedCliques.length + vouchedCliques.length === 0
}

/** Finds out, for one request, which grants to other people's cliques count. */
export class PrincipalResolver {
  constructor(
    private readonly db: Reader,
    private readonly directory: Directory,
    private readonly memberships: RemoteMemberships,
    readonly clock: Clock,
  ) {}

  /**
   * Reads without foreign cliques, and again with them if the answer is no. They can only allow,
   * so a first yes stands, and most reads ask no other host.
   */
  async read<T extends { allowed: boolean; record?: { role?: Rank }; hasForeignGrants?: boolean }>(
    reader: string,
    read: (principal: Principal) => Promise<T>,
    findGrants: () => Promise<ForeignGrant[]>,
  ): Promise<T> {
    const result = await read(localPrincipal(reader, this.clock.now()))
    const role = result.record?.role
    const isSettled = result.allowed && (role === undefined || role === RANK.manager)
    if (isSettled || result.hasForeignGrants === false) return result
    const grants = await findGrants()
    // After a yes they can still change the role, but not if everyone involved is a reader.
    const mayMatter = !result.allowed || role !== RANK.reader || grants.some((grant) => grant.role)
    return grants.length > 0 && mayMatter ? read(await this.resolve(reader, grants)) : result
  }

  foreignGrants(reader: string, owners: string[], collection: string): Promise<ForeignGrant[]> {
    return this.db.all(selectForeignShares, { reader, owners, collection })
  }

  /** `remote` says how to learn of cliques on other hosts. With `recall`, the result must show nobody any data. */
  async resolve(
    reader: string,
    grants: ForeignGrant[],
    remote: 'ask' | 'recall' | 'ignore' = 'ask',
  ): Promise<ResolvedPrincipal> {
    const resolved: ResolvedPrincipal = {
      ...localPrincipal(reader, this.clock.now()),
      unanswered: [],
      recheckAt: Infinity,
      isRecalled: false,
    }
    if (grants.length === 0) return resolved
    const settle = async ([clique, granted]: [string, ForeignGrant[]]): Promise<void> => {
      const location = await this.directory.locateIfHosted(cliqueOwner(clique))
      if (location?.at === 'here') {
        if (location.status === 'active') resolved.hostedCliques.push(clique)
      } else if (remote !== 'ignore') {
        const question = { reader, owners: [...new Set(granted.map(({ owner }) => owner))] }
        const recalled = remote === 'recall' ? this.memberships.recall(clique, question) : undefined
        const {
          owners,
          role = 0,
          recheckAt,
        } = recalled ?? (await this.memberships.ask(clique, question))
        if (owners) resolved.vouchedCliques.push(...owners.map((owner) => `${owner} ${clique}`))
        else resolved.unanswered.push(...granted)
        for (let rank = 1; rank <= role; rank++) resolved.vouchedRoles.push(`${clique} ${rank}`)
        resolved.recheckAt = Math.min(resolved.recheckAt, recheckAt)
        resolved.isRecalled ||= recalled !== undefined
      }
    }
    await Promise.all([...Map.groupBy(grants, ({ grantee }) => grantee)].map(settle))
    return { ...resolved, now: this.clock.now() }
  }
}
