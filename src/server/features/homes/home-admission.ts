import { XRPCError } from '@atproto/xrpc-server'
import { sql } from 'kysely'
import { TooManyRequests, forbidden, invalid, upstreamFailure } from '../../errors.js'
import type { PendingHome } from '../../hook-types.js'
import type { Host } from '../../host/host.js'
import type { Settings } from '../../settings.js'
import { KEPT_STATES } from '../../store/homes.js'
import type { Reader } from '../../store/sql/database.js'
import type { HomeState } from '../../store/sql/schema.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import type { HookRunner } from '../hooks/hook-runner.js'
import { probeAccount } from './account-probe.js'
import { selectFounded } from './home-rows.js'

/** Hold it to count homes and add one. It is always taken after an owner's lock. */
export const HOMES_LOCK = 'homes'
const HOUR_MS = 3_600_000
const COUNTED_STATES: HomeState[] = ['reserved', ...KEPT_STATES]

const countHomes = statement(
  (p: Slots<{ states: string[]; after: number }>, _, dialect) => sql<{
    count: number
    oldest: number | null
  }>`
    select count(*) as count, min(h.created_at) as oldest from ${dialect.itemsOf(p.states)} s
    ${dialect.lookUp('home h', sql`h.state = s.value and h.created_at > ${p.after} and ${dialect.via('home_by_state', 'h')}`)}`,
)

export function limitExceeded(message: string): XRPCError {
  return invalid(message, 'HomeLimitExceeded')
}

/** Whether `origin` is one of the names. `*.example.com` stands for any depth below that name. */
export function isAdmitted(names: string[], origin: string): boolean {
  const { host, hostname } = new URL(origin)
  return names.some((name) => {
    const actual = name.includes(':') ? host : hostname
    return name.startsWith('*.') ? actual.endsWith(name.slice(1)) : actual === name
  })
}

/** The operator's say over who gets a home. Homes that exist are served whatever it says. */
export class HomeAdmission {
  constructor(
    private readonly host: Pick<Host, 'accounts' | 'identities' | 'origin' | 'outbound'>,
    private readonly hooks: HookRunner,
    private readonly settings: Settings,
  ) {}

  /** Resolves to the origin of the person's PDS. */
  async admit(did: string): Promise<string> {
    const { homes } = this.settings
    if (homes === 'off')
      throw forbidden('This host makes no homes. Its operator can turn them on', 'HomesOff')
    const origin = (await this.host.identities.resolve(did).catch(() => undefined))?.origin
    if (!origin) throw upstreamFailure('Your DID cannot be resolved')
    if (homes === 'on') return origin
    if (!isAdmitted(homes.split(','), origin))
      throw notAdmitted(`people of ${new URL(origin).host}`)
    // Anyone can name any PDS in a DID document.
    const presence = await probeAccount(this.host, did, origin)
    if (presence === 'unknown') throw upstreamFailure('Your PDS does not answer this host')
    if (presence !== 'active') throw notAdmitted('an account that its PDS does not show as active')
    return origin
  }

  async review(home: Omit<PendingHome, 'pds'>): Promise<void> {
    const pds = await this.admit(home.actor)
    const refusal = await this.hooks.ask('beforeCreateHome', { ...home, pds })
    if (refusal) throw refusal
  }

  /** For a row that is about to be added. It is exact only under `HOMES_LOCK`. */
  async assertRoom(tx: Reader, founder: string, now: number): Promise<void> {
    const { homesPerFounder, maxHomes, homesPerHour } = this.settings
    // One that has been handed over, or has left, is no longer the founder's to free.
    const held = (await tx.all(selectFounded, { founder })).filter(
      ({ is_stewarded, state }) => is_stewarded && state !== 'left',
    )
    if (held.length >= homesPerFounder)
      throw limitExceeded(
        `One person can make at most ${homesPerFounder} homes here, and a deleted one counts until it is erased. Hand one over, or ask this host's operator`,
      )
    const all = await tx.first(countHomes, { states: COUNTED_STATES, after: -1 })
    if (all!.count >= maxHomes)
      throw limitExceeded('This host has as many homes as it allows. Its operator can raise that')
    const states = [...COUNTED_STATES, 'erased']
    const recent = (await tx.first(countHomes, { states, after: now - HOUR_MS }))!
    if (recent.count >= homesPerHour)
      throw new TooManyRequests(
        `This host makes at most ${homesPerHour} homes an hour. Try later, or ask its operator`,
        Math.ceil((recent.oldest! + HOUR_MS - now) / 1000),
        'HomeLimitExceeded',
      )
  }
}

function notAdmitted(whom: string): XRPCError {
  return forbidden(
    `This host makes no homes for ${whom}. Its operator decides that`,
    'PdsNotAdmitted',
  )
}
