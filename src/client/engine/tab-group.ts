import { pause } from '../timing.js'
import { ASK_LEADER_MS, LEADER_ANSWER_MS } from '../tuning.js'
import type { CLEARED } from './clear.js'
import { type Health, packHealth, unpackHealth } from './health.js'
import { randomDigits } from './ids.js'
import type { Saved } from './local-state.js'
import { Tabs } from './tabs.js'

export type Wants = [feed: string, limit: number][]

type Message =
  | ({ kind: 'edits' } & Saved)
  | { kind: 'health'; tab?: string; feeds: [feed: string, health: Health][] }
  /** Whichever tab reads must read the feeds of all, or the others would show a part of a transaction. */
  | { kind: 'wants'; tab: string; feeds: Wants }
  | { kind: 'ask' }
  | { kind: 'replan' }
  | typeof CLEARED

/** The browser's events for a page that stops running, and that runs again. */
export type PageEvent = 'pagehide' | 'pageshow' | 'freeze' | 'resume'

export interface GroupMember {
  stopped: AbortSignal
  ownWants(): Wants
  onRole(): void
  onSaved(saved: Saved): void
  /** The leader's, by feed. */
  onHealth(health: Map<string, Health>): void
  onWantsChanged(): void
  onCliquesChanged(): void
  onCleared(): void
}

/** What one account's tabs tell each other: their saves, the feeds that they want, and the leader's status. */
export class TabGroup {
  readonly #tabs: Tabs<Message>
  readonly #tab = randomDigits(12)
  readonly #wantedByOthers = new Map<string, Wants>()
  #toldHealth?: string
  /** The tab that has last told its status. */
  #healthFrom?: string
  #hasHeardLeader = false
  /** The person has gone to another page. */
  #isLeft = false
  /** What it has heard while suspended: by name the revisions that were saved, and a clearing. */
  readonly #missed = new Map<string, number>()
  #isCleared = false

  constructor(
    name: string,
    private readonly member: GroupMember,
  ) {
    this.#tabs = new Tabs(name, {
      onMessage: (message) => this.#hear(message),
      onRole: () => {
        this.#toldHealth = undefined
        member.onRole()
      },
    })
    void this.#watchLeader()
  }

  get isLeader(): boolean {
    return this.#tabs.isLeader
  }

  get wantedByOthers(): Wants {
    return [...this.#wantedByOthers.values()].flat()
  }

  reconsider(): void {
    this.#tabs.reconsider()
    this.#takeMissed()
  }

  /** A page that is left may come back, or may never run again. A frozen one still wants its feeds. */
  onPageEvent(event: PageEvent): void {
    if (event === 'pagehide' || event === 'pageshow') this.#isLeft = event === 'pagehide'
    this.tellWants()
    this.#tabs.setSuspended(this.#isLeft || event === 'freeze')
    this.#takeMissed()
  }

  /** Learns what the other tabs want, and forgets those that have crashed. A tab that posts nothing answers instead. */
  async findOthers(): Promise<void> {
    const posted = await this.#tabs.posted()
    if (posted) this.#wantedByOthers.clear()
    for (const message of posted ?? [])
      if (message.kind === 'wants' && message.tab !== this.#tab)
        this.#wantedByOthers.set(message.tab, message.feeds)
    this.#tabs.tell({ kind: 'ask' })
    this.member.onWantsChanged()
  }

  /** The leader answers with its status. */
  tellWants(): void {
    const feeds = this.#isLeft ? [] : this.member.ownWants()
    const message: Message = { kind: 'wants', tab: this.#tab, feeds }
    if (feeds.length > 0) return this.#tabs.post(message)
    // A new lock's callback would make the browser drop a page that it keeps for the Back button.
    this.#tabs.unpost()
    this.#tabs.tell(message)
  }

  tellSaved(saved: Saved): void {
    this.#tabs.tell({ kind: 'edits', ...saved })
  }

  /** Only if it is news. */
  tellHealth(health: [feed: string, health: Health][]): void {
    const feeds = health.map(([feed, one]): [string, Health] => [feed, packHealth(one)])
    const text = JSON.stringify(feeds)
    if (text !== this.#toldHealth) this.#tabs.tell({ kind: 'health', tab: this.#tab, feeds })
    this.#toldHealth = text
  }

  tellCliquesChanged(): void {
    this.#tabs.tell({ kind: 'replan' })
  }

  leave(): void {
    this.#tabs.leave()
  }

  /** Some browsers suspend a tab with no event, and it keeps the lead. */
  async #watchLeader(): Promise<void> {
    const { stopped } = this.member
    while (!stopped.aborted) {
      await pause(ASK_LEADER_MS, stopped)
      if (this.isLeader || stopped.aborted) continue
      this.#hasHeardLeader = false
      this.tellWants()
      await pause(LEADER_ANSWER_MS, stopped)
      if (!this.#hasHeardLeader && !this.isLeader && !stopped.aborted) this.#tabs.takeLead()
    }
  }

  #hear(message: Message): void {
    const { member } = this
    switch (message.kind) {
      case 'edits':
        if (!this.#tabs.isSuspended) return member.onSaved(message)
        for (const [name, revision = 0] of revisionsIn(message))
          this.#missed.set(name, Math.max(revision, this.#missed.get(name) ?? 0))
        return
      case 'health':
        this.#hasHeardLeader = true
        if (this.isLeader) return
        // The last leader's word can arrive after the new one's. This makes whoever leads say it again.
        if (message.tab !== this.#healthFrom) this.tellWants()
        this.#healthFrom = message.tab
        return member.onHealth(
          new Map(message.feeds.map(([feed, one]) => [feed, unpackHealth(one)])),
        )
      case 'wants':
        this.#wantedByOthers.set(message.tab, message.feeds)
        this.#toldHealth = undefined
        return member.onWantsChanged()
      case 'ask':
        return this.tellWants()
      case 'replan':
        return member.onCliquesChanged()
      case 'cleared':
        this.#isCleared = true
        return this.#takeMissed()
    }
  }

  /** A frozen page still gets messages. If it began to read the store, it would never finish, and block the other tabs. */
  #takeMissed(): void {
    if (this.#tabs.isSuspended) return
    if (this.#isCleared) return this.member.onCleared()
    if (this.#missed.size > 0) this.member.onSaved({ edits: [], revisions: [...this.#missed] })
    this.#missed.clear()
  }
}

function revisionsIn({ edits, revisions }: Saved): NonNullable<Saved['revisions']> {
  return revisions ?? edits.map(([name, { revision }]) => [name, revision])
}
