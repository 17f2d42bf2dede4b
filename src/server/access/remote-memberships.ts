import { network } from '../../../codegen/index.js'
import { cliqueOwner } from '../../protocol/ids.js'
import { RANK, rankOf } from '../../protocol/roles.js'
import { isNamed } from '../errors.js'
import { LIMITS } from '../limits.js'
import { isOwnerGone } from '../peers/answers.js'
import type { RemoteHosts } from '../peers/remote-hosts.js'
import type { Rank } from '../store/sql/schema.js'
import type { Signals } from '../store/sql/signals.js'
import { chunked, nextTick, withDeadline } from '../util/async.js'
import { Batcher } from '../util/batcher.js'

export interface Membership {
  /** Those of the owners who are in the clique, if the reader is too. Undefined if its host did not say. */
  owners?: string[]
  /** The reader's role in it. What is recalled has none. */
  role?: Rank
  /** When to ask again, if no notice of a change has come by then. */
  recheckAt: number
}

interface Question {
  reader: string
  owners: string[]
}

interface Heard {
  isMember: Map<string, boolean>
  until: number
  unsubscribe(): void
}

// Short enough that the rest of an answer still reaches a host that is waiting for it.
const TIMEOUT_MS = 2500
/** For a host that is down, or too old to send notices. */
export const RECHECK_MS = 3000
// For what sends no notice: a lost one, or a clique owner who is deactivated or deleted.
const BACKSTOP_MS = 5 * 60_000
const MOST_HEARD = { cliques: 10_000, dids: 1000 }

/** What the rule needs to know of a clique on another host. */
export class RemoteMemberships {
  readonly #questions = new Batcher<Question, Membership>((clique, batch) =>
    this.#send(clique, batch),
  )
  readonly #heard = new Map<string, Heard>()

  constructor(
    private readonly hosts: RemoteHosts,
    private readonly signals: Signals,
  ) {}

  ask(clique: string, question: Question): Promise<Membership> {
    return this.#questions.add(clique, question)
  }

  /** The cached answer, unless a change has been announced since. It may be stale, so use it only to keep a feed waiting. */
  recall(clique: string, question: Question): Membership | undefined {
    const heard = this.#heard.get(clique)
    if (!heard || heard.until <= Date.now()) return undefined
    const { isMember } = heard
    const { reader, owners } = question
    const isKnown =
      owners.every((did) => isMember.has(did)) &&
      (isMember.has(reader) || !owners.some((did) => isMember.get(did)))
    return isKnown ? { owners: together(question, isMember), recheckAt: heard.until } : undefined
  }

  #send(clique: string, questions: Question[]): Promise<Membership>[] {
    const mark = this.signals.mark()
    const answer = withDeadline(TIMEOUT_MS, async (signal) => {
      const roles = new Map<string, Rank>([[cliqueOwner(clique), RANK.manager]])
      const isMember = await this.#findMembers(clique, questions, roles, signal)
      const sendsNotices = await this.hosts
        .originOf(cliqueOwner(clique))
        .then((origin) => this.hosts.takesBatches(origin))
        .catch(() => false)
      const until = sendsNotices ? Date.now() + BACKSTOP_MS : nextTick(RECHECK_MS)
      return { isMember, roles, until: this.#remember(clique, isMember, until, mark) }
    })
    return questions.map((question) =>
      answer.then(
        ({ isMember, roles, until }) => ({
          owners: together(question, isMember),
          role: roles.get(question.reader),
          recheckAt: until,
        }),
        () => {
          this.#forget(clique)
          return { recheckAt: nextTick(RECHECK_MS) }
        },
      ),
    )
  }

  /** Notes the members' roles in `roles`. */
  async #findMembers(
    clique: string,
    questions: Question[],
    roles: Map<string, Rank>,
    signal: AbortSignal,
  ): Promise<Map<string, boolean>> {
    const askers = new Set(questions.flatMap(({ owners }) => owners))
    const dids = [...new Set([...questions.map(({ reader }) => reader), ...askers])]
    const isMember = new Map(dids.map((did) => [did, false]))
    const askAbout = async (asker: string, [did = '', ...others]: string[]): Promise<void> => {
      const call = { as: asker, to: cliqueOwner(clique), params: { clique, did, others }, signal }
      const {
        found,
        role,
        othersFound = [],
        othersRoles = [],
      } = await this.hosts.query(network.habitat.clique.isMember.main, call)
      isMember.set(did, found)
      if (role) roles.set(did, rankOf(role))
      othersRoles.forEach((one, index) => roles.set(othersFound[index] ?? '', rankOf(one)))
      for (const other of others) isMember.set(other, othersFound.includes(other))
    }
    // Only a member may ask, so an answer also proves that the owner who asked is still one.
    for (const asker of askers) {
      try {
        // An owner who is also one of the readers needs their role.
        const rest = dids.filter(
          (did) => did !== asker || questions.some(({ reader }) => reader === did),
        )
        await Promise.all(
          chunked(rest, LIMITS.subjectsPerCall).map((some) => askAbout(asker, some)),
        )
        return isMember.set(asker, true)
      } catch (error) {
        if (isOwnerGone(error)) break
        if (!isNamed(error, 'Forbidden')) throw error
      }
    }
    // No owner is a member, so the host said nothing about the readers. Only the owners are recorded.
    return new Map([...askers].map((did) => [did, false]))
  }

  /** Gives the time when the answer is too old to go on waiting by. */
  #remember(clique: string, isMember: Map<string, boolean>, until: number, mark: number): number {
    const known = this.#heard.get(clique)
    const isKept = known && known.until > Date.now() && known.isMember.size < MOST_HEARD.dids
    this.#forget(clique)
    if (this.#heard.size >= MOST_HEARD.cliques) this.#forget(this.#heard.keys().next().value!)
    const heard: Heard = {
      isMember: isKept ? new Map([...known.isMember, ...isMember]) : isMember,
      until: isKept ? Math.min(known.until, until) : until,
      unsubscribe: () => undefined,
    }
    this.#heard.set(clique, heard)
    heard.unsubscribe = this.signals.subscribe([clique], mark, () => (heard.until = 0))
    return heard.until || until
  }

  #forget(clique: string): void {
    this.#heard.get(clique)?.unsubscribe()
    this.#heard.delete(clique)
  }
}

function together({ reader, owners }: Question, isMember: Map<string, boolean>): string[] {
  return isMember.get(reader) ? owners.filter((owner) => isMember.get(owner)) : []
}
