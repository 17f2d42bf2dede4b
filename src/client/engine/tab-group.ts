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

export interface GroupMember {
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
  }

  get isLeader(): boolean {
    return this.#tabs.isLeader
  }

  get wantedByOthers(): Wants {
    return [...this.#wantedByOthers.values()].flat()
  }

  reconsider(): void {
    this.#tabs.reconsider()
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
  tellWants(feeds = this.member.ownWants()): void {
    this.#tabs.post({ kind: 'wants', tab: this.#tab, feeds })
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

  #hear(message: Message): void {
    const { member } = this
    switch (message.kind) {
      case 'edits':
        return member.onSaved(message)
      case 'health':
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
        return member.onCleared()
    }
  }
}
