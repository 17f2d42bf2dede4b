import { type LexValue } from '@atproto/lex-data'
import { lexToJson } from '@atproto/lex-json'
import { XRPCError } from '@atproto/xrpc-server'
import { network } from '../../../../codegen/index.js'
import { featureOfPush } from '../../../protocol/features.js'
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
  TransactionRefused,
} from './push-step.js'
import { clientId, selectClient } from './write-clients.js'

type Part = network.habitat.sync.pushWrites.Part
/** An undelete has no known size until it is judged, so no transaction takes one. */
type Single = Omit<Part, '$type' | 'action'> & { action: Part['action'] | 'undelete' }

// A stock proxy waits ten seconds. The replica sends the rest again.
const LONGEST_PUSH_MS = 5000
const FIRST_STEP = 200
const MOST_WRITES = 500
const PASSING_FAILURES = ['UpstreamFailure', 'HookFailed', 'WriteConflict', 'BlobStoreUnavailable']

/** Takes the writes of replicas. docs/replicas.md explains why each takes effect once. */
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
    const writes = push.writes.map((one, index) => writesOf(one, push.writes[index - 1]))
    if (writes.flat().length > MOST_WRITES)
      throw invalid(
        `A push has at most ${MOST_WRITES} writes, with those of its transactions`,
        'InvalidWrite',
      )
    // This fails the whole push, so that the replica keeps its writes until the user grants the scope.
    for (const write of writes.flat()) assertInScope(person, write)
    if ((await routeWrite(this.directory, caller, owner)) === 'elsewhere') {
      await charge(1)
      return this.#forward(caller, owner, push, writes)
    }

    const key = { owner, id: clientId(person.did, push.client) }
    const done = (await this.db.first(selectClient, key))?.last_number ?? 0
    const fresh: [n: number, writes: RecordWrite[]][] = []
    let points = 0
    for (const [index, { n }] of push.writes.entries()) {
      if (n <= done) continue
      const cost = pointsOf(writes[index]!)
      if (fresh.length > 0 && points + cost > this.mostPoints) break
      points += cost
      fresh.push([n, writes[index]!])
    }
    await charge(points > this.mostPoints ? 1 : Math.max(1, points))

    const checked: Checked[] = []
    const pause = pacer()
    for (const [n, some] of fresh)
      checked.push({ n, write: await this.#validate(caller, owner, some, pause).catch(asRefusal) })
    const unwoken = new Set<string>()
    let answer: Pushed | undefined
    try {
      return (answer = await this.#apply(caller, owner, push, checked, unwoken))
    } finally {
      const isCutShort = !answer || answer.through < push.writes.at(-1)!.n
      if (isCutShort && unwoken.size > 0) await this.#wake(unwoken)
    }
  }

  async #validate(
    caller: Caller,
    owner: string,
    writes: RecordWrite[],
    pause: () => Promise<void> | undefined,
  ): Promise<Checked['write']> {
    if (pointsOf(writes) > this.mostPoints)
      throw invalid("This takes more than an hour's write budget. Split it", 'BatchTooLarge')
    const valid: ValidWrite[] = []
    for (const write of writes) {
      await pause()
      // A collection that the home lacks must not hold up a steward's later writes.
      if (caller.steward) assertInScope(caller, write)
      valid.push(await this.writer.validate(caller, owner, write))
    }
    return valid.length > 1 ? valid : valid[0]!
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
    let call = this.writer.begin(caller, owner)
    const deadline = Date.now() + LONGEST_PUSH_MS
    let answer: Pushed | undefined
    let left = checked
    for (let size = FIRST_STEP; ;) {
      let some: Checked[]
      try {
        some = await prepareStep(call, left.slice(0, size))
        const valid = some.flatMap(({ write }) => (write instanceof XRPCError ? [] : write))
        const needed = Array.isArray(some[0]?.write) ? valid : valid.slice(0, 1)
        answer = await call.transact(valid, needed, (write, judge) =>
          applySome(write, judge, call, push, some, unwoken),
        )
      } catch (error) {
        // Only a transaction is prepared as a batch, and it has its step to itself.
        const refusal = isNamed(error, 'BatchTooLarge') ? asRefusal(error) : undefined
        if (refusal || error instanceof TransactionRefused) {
          // The next step stores the refusal. The hook is not to be asked about what was rolled back.
          left = left.with(0, {
            n: left[0]!.n,
            write: refusal ?? (error as TransactionRefused).refusal,
          })
          call = this.writer.begin(caller, owner)
          continue
        }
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
    writes: RecordWrite[][],
  ): Promise<Pushed> {
    for (const { action, collection } of writes.flat())
      if (action === 'put') assertSomeWrite(caller.scopes, collection)
    const body = lexToJson({ ...push, repo: owner } as LexValue) as object
    const needs = featureOfPush(push.writes)
    const answer = await this.forwarder
      .call(network.habitat.sync.pushWrites.main, caller, owner, { body, needs })
      .catch((error) => {
        // A did:web that is not found may only be down.
        const isOutage = error instanceof UnresolvedDid && owner.startsWith('did:web:')
        throw isOutage ? upstreamFailure("The owner's DID cannot be resolved") : error
      })
    const refused = new Set(answer.refused.map(({ n }) => n))
    const applied = writes.filter(
      (_, index) => push.writes[index]!.n <= answer.through && !refused.has(push.writes[index]!.n),
    )
    await this.remote.noteCliques(caller, owner, applied.flat())
    return answer
  }
}

function pointsOf(writes: RecordWrite[]): number {
  return writes.reduce((sum, { action }) => sum + WRITE_POINTS[action], 0)
}

/** Several for a transaction, and otherwise one. */
function writesOf(write: Push['writes'][number], before?: { n: number }): RecordWrite[] {
  const { n, action, collection, rkey, writes } = write
  if (before && before.n >= n) throw invalid('The numbers of the writes must rise', 'InvalidWrite')
  if (action === 'transaction' && writes) return writes.map(toRecordWrite)
  if (action === 'transaction' || writes)
    throw invalid('A transaction needs writes, and no other action has them', 'InvalidWrite')
  if (!collection || !rkey)
    throw invalid(`A ${action} needs a collection and an rkey`, 'InvalidWrite')
  return [toRecordWrite({ ...write, action, collection, rkey })]
}

function toRecordWrite(write: Single): RecordWrite {
  const { action, collection, rkey, record, patch, grantees, seen, seenPaths } = write
  const ifSeen = seen === undefined ? undefined : { hash: seen, isOfPaths: seenPaths }
  const common = { collection, rkey, ifSeen }
  if (action === 'delete' || action === 'undelete') return { ...common, action }
  if (action === 'patch' && patch) return { ...common, action, patch }
  if (action !== 'patch' && record) return { ...common, action, record, grantees }
  throw invalid(`A ${action} needs a ${action === 'patch' ? 'patch' : 'record'}`, 'InvalidWrite')
}
