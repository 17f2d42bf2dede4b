import { type LexValue } from '@atproto/lex-data'
import { lexToJson } from '@atproto/lex-json'
import { XRPCError } from '@atproto/xrpc-server'
import { network } from '../../../../codegen/index.js'
import { type Caller, personOf } from '../../access/callers/caller.js'
import { assertSomeWrite } from '../../access/callers/scopes.js'
import { Forwarder } from '../../access/forwarder.js'
import { routeWrite } from '../../access/routing.js'
import { invalid, isNamed, upstreamFailure } from '../../errors.js'
import { UnresolvedDid } from '../../peers/answers.js'
import { Directory } from '../../peers/directory.js'
import type { Database } from '../../store/sql/database.js'
import { pacer } from '../../util/async.js'
import type { RecordWriter } from '../records/record-writer.js'
import {
  assertInScope,
  type RecordWrite,
  type ValidWrite,
  WRITE_POINTS,
} from '../records/record-writes.js'
import { RemoteWrites } from '../records/remote-writes.js'
import {
  applySome,
  asRefusal,
  type Checked,
  MOST_REFUSALS,
  prepareStep,
  type Push,
  type Pushed,
} from './push-step.js'
import { clientId, selectClient } from './write-clients.js'

// A stock proxy waits ten seconds. The replica sends the rest again.
const LONGEST_PUSH_MS = 5000
const FIRST_STEP = 200
const PASSING_FAILURES = ['UpstreamFailure', 'HookFailed', 'WriteConflict', 'BlobStoreUnavailable']

/** Takes the writes of replicas. docs/sync.md explains why each takes effect once. */
export class Pushes {
  constructor(
    private readonly db: Database,
    private readonly directory: Directory,
    private readonly writer: RecordWriter,
    private readonly forwarder: Forwarder,
    private readonly remote: RemoteWrites,
    /** The most write points that one push may take. A push above an hour's budget could never be paid for. */
    private readonly mostPoints: number,
  ) {}

  async push(
    caller: Caller,
    push: Push,
    charge: (points: number) => Promise<void>,
  ): Promise<Pushed> {
    const owner = await this.directory.resolveRepo(push.repo)
    const person = personOf(caller)
    const writes = push.writes.map((one, index) => toRecordWrite(one, push.writes[index - 1]))
    // This fails the whole push, so that the replica keeps its writes until the user grants the scope.
    for (const write of writes) assertInScope(person, write)
    if ((await routeWrite(this.directory, caller, owner)) === 'elsewhere') {
      await charge(1)
      return this.#forward(caller, owner, push, writes)
    }

    const key = { owner, id: clientId(person.did, push.client) }
    const done = (await this.db.first(selectClient, key))?.last_number ?? 0
    const fresh: { n: number; valueHash?: string; write: RecordWrite }[] = []
    let points = 0
    for (const [index, { n, seen: valueHash }] of push.writes.entries()) {
      const write = writes[index]!
      if (n <= done) continue
      if (points + WRITE_POINTS[write.action] > this.mostPoints) break
      points += WRITE_POINTS[write.action]
      fresh.push({ n, valueHash, write })
    }
    await charge(Math.max(1, points))

    const checked: Checked[] = []
    const pause = pacer()
    for (const { n, valueHash, write } of fresh) {
      checked.push({
        n,
        valueHash,
        write: await this.#validate(caller, owner, write).catch(asRefusal),
      })
      await pause()
    }
    const unwoken = new Set<string>()
    let answer: Pushed | undefined
    try {
      return (answer = await this.#apply(caller, owner, push, checked, unwoken))
    } finally {
      const isCutShort = !answer || answer.through < push.writes.at(-1)!.n
      if (isCutShort && unwoken.size > 0) await this.#wake(unwoken)
    }
  }

  async #validate(caller: Caller, owner: string, write: RecordWrite): Promise<ValidWrite> {
    // A collection that the home lacks must not hold up a steward's later writes.
    if (caller.steward) assertInScope(caller, write)
    return this.writer.validate(caller, owner, write)
  }

  /** A lost wake-up only delays a feed until its wait is over, so it must not fail the push. */
  async #wake(topics: Set<string>): Promise<void> {
    await this.db
      .write(async (tx) => topics.forEach((topic) => tx.signal(topic)), { durable: false })
      .catch(() => undefined)
  }

  /** In as many short transactions as it takes, so that other accounts' writes get their turns. */
  async #apply(
    caller: Caller,
    owner: string,
    push: Push,
    checked: Checked[],
    unwoken: Set<string>,
  ): Promise<Pushed> {
    const call = this.writer.begin(caller, owner)
    const deadline = Date.now() + LONGEST_PUSH_MS
    let answer: Pushed | undefined
    let left = checked
    for (let size = FIRST_STEP; ;) {
      let some: Checked[]
      try {
        some = await prepareStep(call, left.slice(0, size))
        const valid = some.flatMap(({ write }) => (write instanceof XRPCError ? [] : write))
        answer = await call.transact(valid, valid.slice(0, 1), (write, judge) =>
          applySome(write, judge, call, push, some, unwoken),
        )
      } catch (error) {
        // The earlier writes have committed. The next push meets the failure, if it lasts.
        if (answer && isNamed(error, ...PASSING_FAILURES)) return answer
        throw error
      }
      const { through, refused } = answer
      const finished = some.filter(({ n }) => n <= through)
      const applied = finished.filter(({ n }) => !refused.some((refusal) => refusal.n === n))
      await call.releaseUploads(applied.flatMap(({ uploads = [] }) => uploads))
      // Each transaction prefetches for all the writes it is given, so it gets at most twice what the last one finished.
      size = 2 * finished.length
      left = left.filter(({ n }) => n > through)
      if (left.length === 0 || refused.length >= MOST_REFUSALS || Date.now() > deadline)
        return answer
    }
  }

  async #forward(
    caller: Caller,
    owner: string,
    push: Push,
    writes: RecordWrite[],
  ): Promise<Pushed> {
    for (const { action, collection } of writes)
      if (action === 'put') assertSomeWrite(caller.scopes, collection)
    const body = lexToJson({ ...push, repo: owner } as LexValue) as object
    const answer = await this.forwarder
      .call(network.habitat.sync.pushWrites.main, caller, owner, { body })
      .catch((error) => {
        // A did:web that is not found may only be down.
        const isOutage = error instanceof UnresolvedDid && owner.startsWith('did:web:')
        throw isOutage ? upstreamFailure("The owner's DID cannot be resolved") : error
      })
    const refused = new Set(answer.refused.map(({ n }) => n))
    const applied = writes.filter(
      (_, index) => push.writes[index]!.n <= answer.through && !refused.has(push.writes[index]!.n),
    )
    await this.remote.noteCliques(caller, owner, applied)
    return answer
  }
}

function toRecordWrite(write: Push['writes'][number], before?: { n: number }): RecordWrite {
  const { n, action, collection, rkey, record, patch, grantees } = write
  if (before && before.n >= n) throw invalid('The numbers of the writes must rise', 'InvalidWrite')
  if (action === 'delete') return { action, collection, rkey }
  if (action === 'patch' && patch) return { action, collection, rkey, patch }
  if (action !== 'patch' && record) return { action, collection, rkey, record, grantees }
  throw invalid(`A ${action} needs a ${action === 'patch' ? 'patch' : 'record'}`, 'InvalidWrite')
}
