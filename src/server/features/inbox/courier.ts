import { sql } from 'kysely'
import { network } from '../../../../codegen/index.js'
import { cliqueOwner, isClique } from '../../../protocol/ids.js'
import { isNamed } from '../../errors.js'
import type { Host } from '../../host/host.js'
import { BATCH_ROWS, LIMITS } from '../../limits.js'
import type { Directory } from '../../peers/directory.js'
import type { RemoteHosts } from '../../peers/remote-hosts.js'
import type { Database, Writer } from '../../store/sql/database.js'
import { type Slots, int, matches, pick, statement } from '../../store/sql/statement.js'
import { breathe } from '../../util/async.js'
import { messageOf } from '../../util/message-of.js'
import { Repeater } from '../../util/repeater.js'
import { selectMembers } from '../cliques/clique-reader.js'
import type { RemoteCliques } from '../cliques/remote-cliques.js'
import { noteSharer } from './inbox-writer.js'
import { JOB_MEMORY_MS, type Job, type JobKey, enqueue, selectCliqueShares } from './outbox.js'

const POLL_MS = 500
const JOBS_AT_ONCE = 32
const LEASE_MS = 30_000
const MAX_ATTEMPTS = 18
const LONGEST_BACKOFF_MS = 6 * 3_600_000
// A clique's host does not know who grants to it, so it cannot tell of new members.
const REMOTE_CLIQUE_CHECK_MS = 15 * 60_000

const selectDue = statement((p: Slots<{ now: number }>, db) =>
  db
    .selectFrom('outbox')
    .selectAll()
    .where('due_at', '<=', p.now)
    .orderBy('due_at')
    .limit(sql.lit(JOBS_AT_ONCE)),
)
// Each change names the time that it expects, so a job queued anew meanwhile is not lost.
const reschedule = statement((p: Slots<Job & { next: number | null }>, db) =>
  db
    .updateTable('outbox')
    .set({ ...pick(p, 'attempts'), due_at: int(p.next) })
    .where(matches(p, 'owner', 'collection', 'target', 'due_at')),
)
const deleteJob = statement((p: Slots<Job>, db) =>
  db.deleteFrom('outbox').where(matches(p, 'owner', 'collection', 'target', 'due_at')),
)

type Outcome = 'done' | 'forget' | { againInMs: number; attempts: number }

/** Works through the outbox. Several processes may do so at once: each leases its jobs. */
export class Courier {
  readonly #repeater: Repeater

  constructor(
    private readonly db: Database,
    private readonly host: Pick<Host, 'accounts' | 'log'>,
    private readonly directory: Directory,
    private readonly hosts: RemoteHosts,
    private readonly remoteCliques: RemoteCliques,
  ) {
    const onError = (err: unknown): void => host.log.error({ err }, 'cannot work on the outbox')
    this.#repeater = new Repeater((stopped) => this.#drain(stopped), POLL_MS, onError)
  }

  start(): void {
    void this.#repeater.run()
  }

  stop(): Promise<void> {
    return this.#repeater.stop()
  }

  async #drain(stopped: AbortSignal): Promise<void> {
    while (!stopped.aborted) {
      const jobs = await this.#lease()
      if (jobs.length === 0) return
      await Promise.all(jobs.map((job) => this.#work(job, stopped)))
    }
  }

  async #work(job: Job, stopped: AbortSignal): Promise<void> {
    const outcome = await this.#perform(job, stopped).catch((error) =>
      this.#afterFailure(job, error),
    )
    await this.#save((tx) => {
      if (outcome === 'forget') return tx.run(deleteJob, job)
      if (outcome === 'done') return tx.run(reschedule, { ...job, next: null })
      return tx.run(reschedule, { ...job, ...outcome, next: Date.now() + outcome.againInMs })
    })
  }

  // One row at a time, so as not to deadlock with an owner's write. Losing one only repeats a job.
  #save<T>(change: (tx: Writer) => Promise<T>): Promise<T> {
    return this.db.write(change, { durable: false })
  }

  async #lease(): Promise<Job[]> {
    const due = await this.db.all(selectDue, { now: Date.now() })
    const next = Date.now() + LEASE_MS
    const leases = due.map(async (job) => {
      const isWon = await this.#save((tx) => tx.run(reschedule, { ...job, next }))
      return isWon ? [{ ...job, due_at: next }] : []
    })
    return (await Promise.all(leases)).flat()
  }

  async #perform(job: Job, stopped: AbortSignal): Promise<Outcome> {
    const { owner, collection, target } = job
    if (!(await this.directory.isActiveHere(owner)))
      throw new Error('The sharer is not active here')
    if (collection === '') return this.#welcomeMember(target)
    if (isClique(target)) return this.#announceToClique(job, stopped)
    if (await this.directory.isHosted(target)) return 'done'
    const body = { recipient: target, collection, rkey: '' }
    const call = { as: owner, to: target, body, signal: stopped }
    await this.hosts.send(network.habitat.internal.notifyOfUpdate.$nsid, call)
    return 'done'
  }

  #afterFailure({ owner, attempts }: Job, error: unknown): Outcome {
    if (isNamed(error, 'HostWithoutPear', 'RepoNotFound', 'Forbidden')) return 'done'
    if (attempts + 1 < MAX_ATTEMPTS) {
      return {
        againInMs: Math.min(1000 * 2 ** attempts, LONGEST_BACKOFF_MS),
        attempts: attempts + 1,
      }
    }
    this.host.log.warn({ owner, reason: messageOf(error) }, 'giving up on a share notification')
    return 'forget'
  }

  async #welcomeMember(target: string): Promise<Outcome> {
    const [clique = '', member = ''] = target.split(' ')
    if (await this.directory.isHosted(member)) return 'forget'
    const shares = await this.db.all(selectCliqueShares, { clique })
    await Promise.all(shares.map((share) => this.#queueFor({ ...share, target: member })))
    return 'forget'
  }

  async #announceToClique(
    { owner, collection, target: clique }: Job,
    stopped: AbortSignal,
  ): Promise<Outcome> {
    const shares = await this.db.all(selectCliqueShares, { clique })
    if (!shares.some((share) => share.owner === owner && share.collection === collection))
      return 'forget'
    const isLocal = await this.directory.isHosted(cliqueOwner(clique))
    for await (const members of isLocal
      ? this.#localMembers(clique)
      : this.#remoteMembers(owner, clique)) {
      stopped.throwIfAborted()
      await this.host.accounts.preload(members)
      const announce = async (member: string): Promise<void> => {
        if (!(await this.directory.isHosted(member))) {
          await this.#queueFor({ owner, collection, target: member }, JOB_MEMORY_MS)
        } else if (!isLocal) {
          // This store does not know that they are in the clique, so they too need to be told.
          await this.db.write((tx) =>
            noteSharer(tx, { recipient: member, collection, sender: owner }),
          )
        }
      }
      await Promise.all(members.filter((member) => member !== owner).map(announce))
      await breathe()
    }
    return isLocal ? 'done' : { againInMs: REMOTE_CLIQUE_CHECK_MS, attempts: 0 }
  }

  #queueFor(job: JobKey, quietMs?: number): Promise<void> {
    return this.#save((tx) => enqueue(tx, job, quietMs))
  }

  async *#localMembers(clique: string): AsyncGenerator<string[]> {
    for (let after: string | undefined = ''; after !== undefined;) {
      const rows: { did: string }[] = await this.db.all(selectMembers, {
        clique,
        after,
        limit: BATCH_ROWS,
      })
      yield rows.map(({ did }) => did)
      after = rows[BATCH_ROWS - 1]?.did
    }
  }

  async *#remoteMembers(owner: string, clique: string): AsyncGenerator<string[]> {
    let cursor: string | undefined
    for (let asked = 0; asked < LIMITS.membersPerClique; asked += BATCH_ROWS) {
      const page = await this.remoteCliques.members(owner, { clique }, BATCH_ROWS, cursor)
      yield page.items.slice(0, BATCH_ROWS)
      if (!(cursor = page.cursor)) return
    }
  }
}
