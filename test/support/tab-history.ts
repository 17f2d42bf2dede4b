// What happens to the tabs of one browser, and what they may show.
import { onTestFinished, vi } from 'vitest'
import { seeded, seeds } from './random.js'
import { Browser, Host, OTHER, OWNER, Schedule, uriOf } from './tab-world.js'

export const BOTH = ['com.example.expense', 'com.example.message']
const urisOf = (owner, collections = BOTH) => collections.map((one) => uriOf(owner, one))
const STOCK = { runsPear: 'no' }
export const RELAY = { runsPear: 'yes', isDirect: () => false }
const SEEDS = seeds(Array.from({ length: 30 }, (_, n) => n + 1))
export const timeout = 30_000 + 100 * SEEDS.length

/** Plays the story in each seed's order of events. */
export async function faultsIn(story, world = {}) {
  onTestFinished(() => {
    vi.useRealTimers()
    vi.unstubAllGlobals()
  })
  const found = []
  for (const seed of SEEDS) {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date'] })
    vi.spyOn(Math, 'random').mockImplementation(seeded(seed).next)
    const history = new TabHistory(seed, world)
    await history.begin(world)
    await story(history, () => history.schedule.rest())
    await history.end()
    for (const fault of history.faults) found.push(`${fault}, seed ${seed}`)
    vi.clearAllTimers()
  }
  return found
}

export class TabHistory {
  /** All that a tab has shown and should not have. */
  faults = new Set()
  tabs = []
  /** By URI, the number of the user's writes that were begun, and that were saved. */
  begun = {}
  saved = {}
  direct = new Set()

  constructor(seed, { route = STOCK, hasLocks = true, hasTogether = true }) {
    this.random = seeded(seed)
    this.schedule = new Schedule(this.random)
    this.host = new Host(this.schedule)
    const isDirect = (owner) => this.direct.has(owner) || route.isDirect(owner)
    this.browser = new Browser(this.schedule, this.host, { ...route, isDirect }, hasLocks)
    this.browser.hasTogether = hasTogether
    this.hasLocks = hasLocks
  }

  /** An earlier visit fills the store. */
  async begin({ isFirstVisit = false }) {
    for (const owner of [OWNER, OTHER]) this.pay({ owner })
    if (isFirstVisit) return
    const earlier = this.browser.open(BOTH, () => {})
    await this.schedule.rest()
    earlier.crash()
  }

  addTab(collections = BOTH) {
    this.tabs.push(this.browser.open(collections, this.check))
    return this.tabs.at(-1)
  }

  /** The last one leads. */
  async addLiveTabs(count) {
    while (this.tabs.length < count) {
      this.addTab()
      await this.schedule.rest()
    }
    return [...this.tabs]
  }

  /** `steps` names methods. */
  async wander(steps) {
    const { random, schedule, tabs } = this
    this.addTab()
    for (let step = 0; step < 30; step++) {
      await schedule.steps(random.int(20))
      const kind = random.pick(steps.split(' '))
      await this[kind]({ tab: random.pick(tabs), owner: random.pick([OWNER, OTHER]) })
    }
  }

  async end() {
    const { random, schedule, tabs } = this
    // No call of `sync` helps from here on.
    for (const tab of tabs) tab.thaw?.()
    this.browser.isStoreFull = false
    if (random.chance(0.3)) await this.endWith(true)
    await this.endWith(false)
    for (const tab of tabs) {
      for (const [uri, { pending, value }] of tab.shown) {
        if (pending || JSON.stringify(value) !== JSON.stringify(this.host.valueOf(uri)))
          this.faults.add('a tab stayed behind')
        if ((value.own ?? 0) < (this.saved[uri] ?? 0)) this.faults.add('a write was lost')
      }
      tab.crash()
    }
    await schedule.rest()
  }

  async endWith(isDown) {
    this.host.setDown(isDown)
    for (const ms of [0, 1000, 10_000, 1000]) {
      vi.advanceTimersByTime(ms)
      await this.schedule.rest()
    }
    const statuses = this.tabs.flatMap((tab) => tab.collections.map(tab.statusOf))
    const right = isDown ? 'offline' : 'live'
    if (statuses.some((status) => status !== right)) this.faults.add(`a tab is not ${right}`)
  }

  check = (tab) => {
    tab.last ??= new Map()
    for (const [uri, record] of tab.shown) {
      const { paid = 0, edits = 0, own = 0 } = record?.value ?? {}
      const now = [paid, edits, own]
      if (tab.last.get(uri)?.some((last, at) => now[at] < last)) this.faults.add('it went back')
      if (own > (this.begun[uri] ?? 0)) this.faults.add('a write showed twice')
      tab.last.set(uri, now)
    }
    for (const owner of [OWNER, OTHER]) {
      const pair = urisOf(owner).map((uri) => tab.shown.get(uri))
      const isSettled = pair.every((record) => record && !record.pending)
      if (isSettled && pair[0].value.paid !== pair[1].value.paid) this.faults.add('half showed')
    }
  }

  /** While some tab has one collection open, one of these stays. A collection that no tab has open falls behind. */
  get wideTabs() {
    return this.tabs.filter(({ shown }) => shown.size === 4)
  }

  pay({ owner }) {
    this.host.commit(urisOf(owner).map((uri) => [uri, { increment: { paid: 1 } }]))
  }

  edit({ owner }) {
    this.host.commit([[this.random.pick(urisOf(owner)), { increment: { edits: 1 } }]])
  }

  write({ tab, owner }) {
    this.transact({ tab, owner }, [this.random.pick(tab.collections)])
  }

  transact({ tab, owner }, collections = tab.collections) {
    const uris = urisOf(owner, collections)
    if (!uris.every((uri) => tab.shown.get(uri))) return
    const count = (counts) => uris.forEach((uri) => (counts[uri] = (counts[uri] ?? 0) + 1))
    count(this.begun)
    tab.thaw?.()
    tab.patch(uris, { increment: { own: 1 } }).then(
      () => count(this.saved),
      (error) => tab.hasCrashed || this.faults.add(error.message),
    )
  }

  focus({ tab }) {
    tab.thaw?.()
    tab.engine.onFocusChanged()
  }

  sync({ tab }) {
    tab.thaw?.()
    tab.engine.sync(this.random.pick(tab.collections)).catch(() => {})
  }

  async open() {
    if (this.tabs.length === 4) return
    const isNarrow = this.wideTabs.length > 0 && this.random.chance(0.5)
    // With no locks, only their answers tell a new tab what the others have open.
    if (isNarrow && !this.hasLocks) await this.pass(1)
    this.addTab(isNarrow ? [this.random.pick(BOTH)] : BOTH)
    if (isNarrow && !this.hasLocks) await this.schedule.rest()
  }

  crash({ tab }) {
    const hasNarrow = this.tabs.some(({ collections }) => collections !== BOTH)
    if (hasNarrow && this.wideTabs.every((one) => one === tab)) return
    this.close(tab)
    this.addTab()
  }

  close(tab) {
    tab.crash()
    this.tabs.splice(this.tabs.indexOf(tab), 1)
  }

  freeze({ tab }) {
    tab.freeze()
  }

  outage() {
    this.host.setDown(this.random.chance(0.3))
  }

  /** Between the relay and the owner's socket. */
  switchRoute({ tab, owner }) {
    if (!this.direct.delete(owner)) this.direct.add(owner)
    tab.engine.onCliquesChanged()
  }

  reroute() {
    this.host.reroute()
  }

  fill() {
    this.browser.isStoreFull = this.random.chance(0.5)
  }

  async pass(seconds) {
    for (let count = 0; count <= 10 * seconds; count++) {
      if (count > 0) vi.advanceTimersByTime(100)
      await this.schedule.rest()
    }
  }

  wait() {
    vi.advanceTimersByTime(this.random.pick([1000, 10_000]))
  }
}
