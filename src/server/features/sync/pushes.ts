import { type LexValue } from '@atproto/lex-data'
import { lexToJson } from '@atproto/lex-json'
import { XRPCError } from '@atproto/xrpc-server'
import { network } from '../../../../codegen/index.js'
import type { Plain } from '../../../protocol/plain.js'
import type { Caller } from '../../access/callers/caller.js'
import { assertSomeWrite } from '../../access/callers/scopes.js'
import { Forwarder } from '../../access/forwarder.js'
import { routeWrite } from '../../access/routing.js'
import { invalid, isNamed, upstreamFailure } from '../../errors.js'
import { UnresolvedDid } from '../../peers/answers.js'
import { Directory } from '../../peers/directory.js'
import { OwnerWrite } from '../../store/owner-write.js'
import type { Reader } from '../../store/sql/database.js'
import { selectWriter } from '../../store/storage-limits.js'
import { pacer } from '../../util/async.js'
import { configOf } from '../indexes/config.js'
import { commit, RecordWriter } from '../records/record-writer.js'
import {
  assertInScope,
  type RecordWrite,
  type ValidWrite,
  WRITE_POINTS,
} from '../records/record-writes.js'
import { RemoteWrites } from '../records/remote-writes.js'
import { type Plan, WriteJudge } from '../records/write-judge.js'
import { clientId, mayBeForgotten, saveClient, selectClient } from './write-clients.js'

type Push = network.habitat.sync.pushWrites.$InputBody
type Pushed = Plain<network.habitat.sync.pushWrites.$OutputBody>
type Refusal = Pushed['refused'][number]

/** A write as checked before the lock, or why it cannot go on. */
interface Checked {
  n: number
  seen?: string
  write: ValidWrite | XRPCError
}

const MOST_REFUSALS = 100
// A request can be this long on its way, which makes its age look less than it is.
const TRANSIT_MS = 60_000

/** Takes the writes of replicas. docs/sync.md explains why each takes effect once. */
export class Pushes {
  constructor(
    private readonly db: Reader,
    private readonly directory: Directory,
    private readonly writer: RecordWriter,
    private readonly forwarder: Forwarder,
    private readonly remote: RemoteWrites,
  ) {}

  async push(
    caller: Caller,
    push: Push,
    charge: (points: number) => Promise<void>,
  ): Promise<Pushed> {
    const owner = await this.directory.resolveRepo(push.repo)
    const writes = push.writes.map((one, index) => toRecordWrite(one, push.writes[index - 1]))
    for (const write of writes) assertInScope(caller, write)
    if ((await routeWrite(this.directory, caller, owner)) === 'elsewhere') {
      await charge(1)
      return this.#forward(caller, owner, push, writes)
    }

    const key = { owner, id: clientId(caller.did, push.client) }
    const done = (await this.db.first(selectClient, key))?.last_number ?? 0
    const fresh = push.writes.flatMap(({ n, seen }, index) =>
      n > done ? { n, seen, write: writes[index]! } : [],
    )
    await charge(
      Math.max(
        1,
        fresh.reduce((sum, { write }) => sum + WRITE_POINTS[write.action], 0),
      ),
    )

    const checked: Checked[] = []
    const pause = pacer()
    for (const { n, seen, write } of fresh) {
      checked.push({
        n,
        seen,
        write: await this.writer.validate(caller, owner, write).catch(asRefusal),
      })
      await pause()
    }
    const valid = checked.flatMap(({ write }) => (write instanceof XRPCError ? [] : write))
    return this.writer.transact(caller, owner, valid, (write, judge) =>
      apply(write, judge, caller, push, checked),
    )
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
      .call(network.habitat.sync.pushWrites.main, caller, owner, { body, needs: 'pushes' })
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

async function apply(
  write: OwnerWrite,
  judge: WriteJudge,
  caller: Caller,
  push: Push,
  checked: Checked[],
): Promise<Pushed> {
  const { tx, owner, now } = write
  const key = { owner, id: clientId(caller.did, push.client) }
  const old = await tx.first(selectClient, key)
  const row = { did: '', last_number: 0, refused: '[]', ...old, ...key, at: now }
  const refused = (JSON.parse(row.refused) as Refusal[]).filter(({ n }) => n >= push.writes[0]!.n)
  const { resent } = push
  const isForgotten =
    !old &&
    resent &&
    (await mayBeForgotten(tx, { owner, did: caller.did }, now - resent.agoMs - TRANSIT_MS))
  const start = row.last_number
  const pause = pacer()

  for (const { n, seen, write: one } of checked) {
    if (n <= row.last_number) continue
    if (judge.isSpent || refused.length === MOST_REFUSALS) break
    let plan: Plan | undefined
    try {
      if (isForgotten && n <= resent.through) throw outcomeUnknown()
      if (one instanceof XRPCError) throw one
      const allowed = await judge.plan(one, seen)
      await assertFits(write, allowed)
      plan = allowed
    } catch (error) {
      // Another host's outage holds up this write, and those before it still commit.
      if (isNamed(error, 'UpstreamFailure') && row.last_number > start) break
      const { payload } = asRefusal(error)
      refused.push({
        n,
        error: payload.error ?? 'InvalidRequest',
        message: (payload.message ?? '').slice(0, 200).toWellFormed(),
      })
    }
    if (plan) await commit(write, caller, plan)
    if (plan) row.did = caller.did
    row.last_number = n
    await pause()
  }
  if (row.last_number > start)
    await saveClient(tx, { ...row, refused: JSON.stringify(refused) }, old)
  return { through: row.last_number, refused }
}

function toRecordWrite(write: Push['writes'][number], before?: { n: number }): RecordWrite {
  const { n, action, collection, rkey, record, patch, grantees } = write
  if (before && before.n >= n) throw invalid('The numbers of the writes must rise', 'InvalidWrite')
  if (action === 'delete') return { action, collection, rkey }
  if (action === 'patch' && patch) return { action, collection, rkey, patch }
  if (action !== 'patch' && record) return { action, collection, rkey, record, grantees }
  throw invalid(`A ${action} needs a ${action === 'patch' ? 'patch' : 'record'}`, 'InvalidWrite')
}

/** The ledger checks the same at the end, but there it could only refuse the whole push. */
async function assertFits(write: OwnerWrite, { key, content, old }: Plan): Promise<void> {
  const { tx, owner, author, account, limits } = write
  if (!content) return
  const size = Buffer.byteLength(content.json)
  const isKept = configOf(await write.collection(key.collection)).keepVersions > 0
  const added = size - (isKept ? 0 : (old?.size ?? 0))
  if (added > 0) limits.assertAccountFits(account.bytes + write.addedBytes + added)
  const theirs = old?.updated_by === author ? added : size
  if (!author || theirs <= 0) return
  const held = (await tx.first(selectWriter, { owner, did: author }))?.bytes ?? 0
  limits.assertWriterFits(held + (write.addedByWriter.get(author) ?? 0) + theirs)
}

/** Anything but a refusal is thrown on. */
function asRefusal(error: unknown): XRPCError {
  if (error instanceof XRPCError && error.statusCode < 500 && error.statusCode !== 429) return error
  throw error
}

function outcomeUnknown(): XRPCError {
  return invalid(
    'This write was sent before, and the host no longer knows whether it took effect',
    'OutcomeUnknown',
  )
}
