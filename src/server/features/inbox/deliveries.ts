import { sql } from 'kysely'
import { network } from '../../../../codegen/index.js'
import { cliqueOwner, isClique } from '../../../protocol/ids.js'
import { hasBlocked } from '../../access/blocks.js'
import { isNamed } from '../../errors.js'
import { BATCH_ROWS, LIMITS } from '../../limits.js'
import { isOwnerGone } from '../../peers/answers.js'
import type { Directory } from '../../peers/directory.js'
import type { RemoteHosts } from '../../peers/remote-hosts.js'
import type { Database } from '../../store/sql/database.js'
import { type Slots, matches, statement } from '../../store/sql/statement.js'
import { yieldToEventLoop, chunked } from '../../util/async.js'
import type { Clock } from '../../util/clock.js'
import { selectCountingMembers } from '../cliques/member-rows.js'
import type { RemoteCliques } from '../cliques/remote-cliques.js'
import { noteSharer } from './inbox-writer.js'
import { JOB_MEMORY_MS, type JobKey, enqueue, followJob, selectCliqueShares } from './outbox.js'

/** A finished job is remembered, which merges repeats, or forgotten. */
export type Outcome = 'done' | 'forget' | { againInMs: number; attempts: number }

// In case a notice is lost, or the clique's host is too old to send one.
const FOLLOW_AGAIN_MS = 15 * 60_000

const { followClique, notifyOfClique, notifyOfUpdate } = network.habitat.internal

const selectTold = statement(
  (p: Slots<{ owner: string; collection: string; targets: string[]; since: number }>, _, dialect) =>
    sql<{ target: string }>`select o.target from ${dialect.itemsOf(p.targets)} t
      ${dialect.lookUp('outbox o', sql`${matches(p, 'owner', 'collection')} and target = t.value`)}
      where o.queued_at > ${p.since}`,
)

/** Does what each job in the outbox stands for. */
export class Deliveries {
  constructor(
    private readonly db: Database,
    private readonly directory: Directory,
    private readonly hosts: RemoteHosts,
    private readonly remoteCliques: RemoteCliques,
    private readonly clock: Clock,
  ) {}

  async perform(job: JobKey, stopped: AbortSignal): Promise<Outcome> {
    const { owner, collection, target } = job
    const [first = '', second = '', third = ''] = target.split(' ')
    if (first === 'follow') return this.#follow(second, stopped)
    if (!(await this.directory.isActiveHere(owner)))
      throw new Error('The sharer is not active here')
    // A notice tells that something is shared. A follower's notice of a clique only makes its host look again.
    const recipient = first === 'here' || collection === '' ? second : target
    if (first !== 'changed' && (await hasBlocked(this.db, owner, recipient))) return 'forget'
    if (first === 'changed') {
      const call = {
        as: owner,
        to: third,
        body: { recipient: third, clique: second },
        signal: stopped,
      }
      if (!(await this.directory.isDataHere(third)))
        await this.hosts.send(notifyOfClique.$nsid, call)
      return 'forget'
    }
    if (collection === '') return this.#welcomeMember(first, second)
    if (isClique(target)) return this.#announceToClique(job, stopped)
    if (first === 'here') {
      if (await this.directory.isDataHere(second))
        await this.db.write((tx) =>
          noteSharer(tx, { recipient: second, collection, sender: owner }, this.clock.now()),
        )
    } else if (!(await this.directory.isDataHere(target))) {
      const body = { recipient: target, collection, rkey: '' }
      await this.hosts.send(notifyOfUpdate.$nsid, { as: owner, to: target, body, signal: stopped })
    }
    return 'done'
  }

  async #welcomeMember(clique: string, member: string): Promise<Outcome> {
    if (await this.directory.isDataHere(member)) return 'forget'
    const shares = await this.db.all(selectCliqueShares, { clique })
    await Promise.all(shares.map((share) => this.#queue({ ...share, target: member })))
    return 'forget'
  }

  async #announceToClique(
    { owner, collection, target: clique }: JobKey,
    stopped: AbortSignal,
  ): Promise<Outcome> {
    const shares = await this.db.all(selectCliqueShares, { clique })
    const share = shares.find((one) => one.owner === owner && one.collection === collection)
    if (!share) return 'forget'
    if (!(await this.directory.isDataHere(cliqueOwner(clique)))) {
      await this.#queue(followJob(clique), 0)
      return 'done'
    }
    for (let after: string | undefined = ''; after !== undefined;) {
      stopped.throwIfAborted()
      const rows: { did: string }[] = await this.db.all(selectCountingMembers, {
        owner: cliqueOwner(clique),
        clique,
        after,
        limit: BATCH_ROWS,
      })
      await this.#tell(
        [share],
        rows.map(({ did }) => did),
        false,
      )
      after = rows[BATCH_ROWS - 1]?.did
    }
    return 'done'
  }

  /** Asks to hear of the clique's next change, and then tells its members of all that this host shares with it. */
  async #follow(clique: string, stopped: AbortSignal): Promise<Outcome> {
    const shares = await this.db.all(selectCliqueShares, { clique })
    const isHere = await this.directory.isDataHere(cliqueOwner(clique))
    if (shares.length === 0) return 'forget'
    for (const owner of isHere ? [] : new Set(shares.map((share) => share.owner))) {
      if (!(await this.directory.isActiveHere(owner))) continue
      try {
        const members = await this.#followAs(owner, clique, stopped)
        const counting = shares.filter((share) => members.has(share.owner))
        for (const some of chunked([...members], BATCH_ROWS)) {
          stopped.throwIfAborted()
          await this.#tell(counting, some, true)
        }
        break
      } catch (error) {
        if (isOwnerGone(error)) break
        if (!isNamed(error, 'Forbidden')) throw error
      }
    }
    return { againInMs: FOLLOW_AGAIN_MS, attempts: 0 }
  }

  async #followAs(owner: string, clique: string, signal: AbortSignal): Promise<Set<string>> {
    await this.hosts
      .send(followClique.$nsid, {
        as: owner,
        to: cliqueOwner(clique),
        body: { clique },
        signal,
      })
      .catch((error) => isNamed(error, 'HostTooOld') || Promise.reject(error))
      // The clique may have changed while nobody followed it, so waiting feeds look again.
      .finally(() => this.db.write(async (tx) => tx.signal(clique), { durable: false }))
    const members = new Set<string>()
    let cursor: string | undefined
    for (let asked = 0; asked < LIMITS.membersPerClique; asked += LIMITS.membersPerCall) {
      const page = await this.remoteCliques.members(
        owner,
        { clique },
        { limit: LIMITS.membersPerCall, cursor },
      )
      for (const did of page.members.slice(0, LIMITS.membersPerCall)) members.add(did)
      if (!(cursor = page.cursor)) break
    }
    return members
  }

  /** If the clique is elsewhere, this store does not know who is in it, so accounts here must be told too. */
  async #tell(
    shares: { owner: string; collection: string }[],
    members: string[],
    isCliqueRemote: boolean,
  ): Promise<void> {
    await this.directory.preload(members)
    const targets: string[] = []
    for (const did of members) {
      if (!(await this.directory.isDataHere(did))) targets.push(did)
      else if (isCliqueRemote) targets.push(`here ${did}`)
    }
    for (const share of shares) {
      const rows = await this.db.all(selectTold, {
        ...share,
        targets,
        since: this.clock.now() - JOB_MEMORY_MS,
      })
      const told = new Set([`here ${share.owner}`, ...rows.map(({ target }) => target)])
      await Promise.all(
        targets
          .filter((target) => !told.has(target))
          .map((target) => this.#queue({ ...share, target }, JOB_MEMORY_MS)),
      )
      await yieldToEventLoop()
    }
  }

  // One row at a time, so as not to deadlock with an owner's write. Losing one only repeats a job.
  #queue(job: JobKey, quietMs?: number): Promise<void> {
    return this.db.write((tx) => enqueue(tx, job, this.clock.now(), quietMs), { durable: false })
  }
}
