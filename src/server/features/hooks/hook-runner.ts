import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { XRPCError } from '@atproto/xrpc-server'
import { collectionUri, recordUri } from '../../../protocol/ids.js'
import { roleAt } from '../../../protocol/roles.js'
import { invalid, unavailable } from '../../errors.js'
import type {
  CommittedChange,
  PearHooks,
  PendingHome,
  PendingUpload,
  PendingWrite,
} from '../../hook-types.js'
import type { Logger } from '../../host/host.js'
import type { Settings } from '../../settings.js'
import { WriteContext } from '../../store/write-context.js'
import type { WriteEvent } from '../../store/write-events.js'
import { yieldToEventLoop, withDeadline } from '../../util/async.js'
import { messageOf } from '../../util/message-of.js'

const NAMES = ['beforeWrite', 'beforeUpload', 'beforeCreateHome', 'afterCommit'] as const
const MOST_UNFINISHED = 10_000
const LOAD_MS = 30_000

type Asking = {
  beforeWrite: PendingWrite
  beforeUpload: PendingUpload
  beforeCreateHome: PendingHome
}

/** Throws if they are not usable, since a misspelt check would let everything through. */
export async function loadHooks({ hooks }: Pick<Settings, 'hooks'>): Promise<PearHooks> {
  if (!hooks) return {}
  let loaded = hooks as PearHooks
  if (typeof hooks === 'string') {
    const module = await withDeadline(
      LOAD_MS,
      () => import(pathToFileURL(resolve(hooks)).href),
    ).catch((error) => {
      throw new Error(`PEAR_HOOKS cannot be loaded: ${messageOf(error)}`)
    })
    loaded = module.default ?? module
    if (!NAMES.some((name) => loaded[name]))
      throw new Error(`PEAR_HOOKS exports none of ${NAMES.join(', ')}`)
  }
  for (const [name, hook] of Object.entries(loaded)) {
    const isKnown = (NAMES as readonly string[]).includes(name)
    if (isKnown ? hook !== undefined && typeof hook !== 'function' : /^(before|after)/i.test(name))
      throw new Error(`${name} is not a hook. They are the functions ${NAMES.join(', ')}`)
  }
  return loaded
}

/** Calls the operator's hooks, never under a lock, and keeps their failures to themselves. */
export class HookRunner {
  #unfinished = 0

  constructor(
    private readonly hooks: PearHooks,
    private readonly seconds: number,
    private readonly log: Logger,
  ) {}

  has(name: keyof Asking): boolean {
    return this.hooks[name] !== undefined
  }

  /** Resolves to the refusal, if there is one. Rejects if the hook fails. */
  async ask<Name extends keyof Asking>(
    name: Name,
    subject: Asking[Name],
  ): Promise<XRPCError | undefined> {
    if (!this.has(name)) return undefined
    const verdict = await this.#call(name, subject)
    if (verdict === undefined || verdict === null) return undefined
    if (typeof verdict !== 'string') throw failure(name, 'gave neither a message nor nothing')
    return invalid(verdict.slice(0, 500).toWellFormed() || 'This host refuses it', 'RefusedByHost')
  }

  /** Does not wait for the hook. */
  readonly tell = ({ owner, actor, events }: WriteContext): void => {
    const changes = this.hooks.afterCommit
      ? events.flatMap((event) => changeOf(event, owner) ?? [])
      : []
    if (changes.length === 0) return
    if (this.#unfinished >= MOST_UNFINISHED)
      return this.log.warn({}, 'afterCommit is too far behind, and misses a commit')
    this.#unfinished++
    void yieldToEventLoop()
      .then(() => this.#call('afterCommit', { owner, actor, changes }))
      .catch((error) => this.log.error({ err: error.cause }, 'a hook failed'))
      .finally(() => this.#unfinished--)
  }

  async #call(name: keyof PearHooks, subject: object): Promise<unknown> {
    let isLate = true
    try {
      return await withDeadline(1000 * this.seconds, () =>
        (async () => this.hooks[name]!(subject as never))().finally(() => (isLate = false)),
      )
    } catch (error) {
      // Not its message, which may quote a record.
      const where =
        error instanceof Error
          ? error.stack
              ?.slice(String(error).length)
              .match(/^ +at .*/m)?.[0]
              .trim()
          : ''
      throw failure(name, isLate ? `took over ${this.seconds} seconds` : `threw ${where ?? ''}`)
    }
  }
}

function failure(name: string, problem: string): XRPCError {
  return unavailable(
    "A check of this host's failed, so nothing was stored",
    'HookFailed',
    new Error(`${name} ${problem}`),
  )
}

function changeOf(event: WriteEvent, owner: string): CommittedChange | undefined {
  if (event.kind === 'clique' || event.kind === 'block') return { ...event }
  if (event.kind === 'roster')
    return {
      ...event,
      kind: 'clique',
      role: event.role === undefined ? undefined : roleAt(event.role),
    }
  if (event.kind === 'document')
    return { kind: 'document', action: event.action, uri: recordUri({ ...event, owner }) }
  if (event.kind !== 'record' && event.kind !== 'entry') return undefined
  const uri = event.rkey ? recordUri({ ...event, owner }) : collectionUri(owner, event.collection)
  if (event.kind === 'record') return { kind: 'record', action: event.action, uri }
  const { action, grantee, effect, role } = event
  return { kind: 'entry', action, uri, grantee, effect, role: roleAt(role) }
}
