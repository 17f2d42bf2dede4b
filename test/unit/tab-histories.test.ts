// Tabs that open, take the lead, freeze and crash, while transactions come and the user writes.
import { afterEach, describe, expect, test, vi } from 'vitest'
import { PearError } from '../../src/client/errors.js'
import { seeded, seeds } from '../support/random.js'
import { BOTH, TabHistory } from '../support/tab-history.js'
import { OWNER, feedOf, uriOf } from '../support/tab-world.js'

const SEEDS = seeds(Array.from({ length: 30 }, (_, n) => n + 1))
const PEAR = { runsPear: 'yes', isDirect: (owner) => owner === OWNER }
const RELAY = { runsPear: 'yes', isDirect: () => false }
const USUAL =
  'pay pay pay edit edit write write transact focus focus sync open crash outage reroute wait'
const owner = OWNER
const twelve = [...'abcdefghij'].map((one) => `com.example.${one}`).concat(BOTH)
const EXPENSE = uriOf(owner, BOTH[0])

afterEach(() => {
  vi.useRealTimers()
  vi.unstubAllGlobals()
})

/** Plays the story in each seed's order of events. */
async function faultsIn(story, world = {}) {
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

const timeout = 30_000 + 100 * SEEDS.length

describe('whatever the tabs do', { timeout }, () => {
  test.each([
    { name: 'on a stock PDS', steps: `${USUAL} freeze` },
    { name: "on a Pear host, with one owner's socket", route: PEAR, steps: `${USUAL} freeze` },
    {
      name: "as a relay gives way to the owners' sockets",
      route: RELAY,
      steps: `${USUAL} goDirect`,
    },
    { name: 'with no Web Locks', route: PEAR, hasLocks: false, steps: USUAL },
  ])('none shows half, goes back or stays behind, $name', async ({ steps, ...world }) => {
    expect(await faultsIn((history) => history.wander(steps), world)).toEqual([])
  })

  // With these, what a tab shows may be a half, or be taken back.
  test.each([
    { name: 'fills up', steps: `${USUAL} fill` },
    { name: 'saves one name at a time', hasTogether: false, steps: `${USUAL} freeze` },
    { name: 'starts empty', isFirstVisit: true, route: PEAR, steps: `${USUAL} freeze` },
  ])(
    'a store that $name loses no saved write, and leaves no tab behind',
    async ({ steps, ...world }) => {
      const faults = await faultsIn((history) => history.wander(steps), world)
      expect(faults.filter((fault) => /^a (tab|write was lost)/.test(fault))).toEqual([])
    },
  )
})

describe('in any order of events', { timeout }, () => {
  test('what a full store has missed of a transaction is saved whole', async () => {
    const faults = await faultsIn(async (history, rest) => {
      const [tab] = await history.addLiveTabs(1)
      history.browser.isStoreFull = true
      history.pay({ owner })
      await rest()
      history.browser.isStoreFull = false
      history.edit({ owner })
      await rest()
      history.crash({ tab })
    })
    expect(faults).toEqual([])
  })

  test('a new tab with one collection keeps the other in step for a frozen tab', async () => {
    const faults = await faultsIn(async (history, rest) => {
      const [frozen] = await history.addLiveTabs(1)
      frozen.freeze()
      history.addTab([BOTH[0]])
      await rest()
      history.pay({ owner })
      await rest()
    })
    expect(faults).toEqual([])
  })

  test('a tab whose first listing another has finished waits for both parts like any other', async () => {
    const story = async (history, rest) => {
      const first = history.addTab()
      await history.schedule.steps(10 + history.random.int(30))
      const [, second] = await history.addLiveTabs(2)
      second.freeze()
      history.pay({ owner })
      history.focus({ tab: first })
      await rest()
    }
    expect(await faultsIn(story, { isFirstVisit: true })).toEqual([])
  })

  test("a part is not shown alone when the owner's host goes down between two reads of a relay", async () => {
    const story = async (history, rest) => {
      await history.addLiveTabs(1)
      let reads = 0
      history.host.isReached = () => reads++ === 0
      history.pay({ owner })
      await rest()
      history.host.isReached = () => true
      history.edit({ owner })
    }
    expect(await faultsIn(story, { route: RELAY })).toEqual([])
  })

  test('a collection for which a relay never reaches the owner does not hold up the other', async () => {
    const shown = new Set()
    const story = async (history, rest) => {
      const [tab] = await history.addLiveTabs(1)
      history.host.isReached = (collection) => collection === BOTH[0]
      history.pay({ owner })
      await rest()
      vi.advanceTimersByTime(1000)
      await rest()
      shown.add(tab.shown.get(EXPENSE).value.paid)
    }
    await faultsIn(story, { route: RELAY })
    expect(shown).toEqual(new Set([2]))
  })

  test('a collection that keeps failing holds up a new listing for a few seconds, and few downloads', async () => {
    const outcomes = new Set()
    const listings = []
    const story = async (history, rest) => {
      const { host } = history
      for (const collection of twelve) host.commit([[uriOf(owner, collection), { set: { n: 1 } }]])
      const tab = history.addTab(twelve)
      await rest()
      listings.push(0)
      host.onRead = ({ collection, cursor }) => {
        if (collection === twelve[0]) throw new PearError(500, 'InternalServerError', 'Broken')
        if (!cursor) listings[listings.length - 1]++
      }
      history.pay({ owner })
      host.reroute()
      for (let seconds = 0; seconds < 6; seconds++) {
        await rest()
        vi.advanceTimersByTime(1000)
      }
      outcomes.add(`${tab.shown.get(EXPENSE).value.paid} ${tab.statusOf(BOTH[0])}`)
      history.close(tab)
    }
    const faults = await faultsIn(story, { route: RELAY })
    expect({ faults, outcomes }).toEqual({ faults: [], outcomes: new Set(['2 live']) })
    expect(Math.max(...listings)).toBeLessThan(8 * twelve.length)
  })

  test('a short outage of one collection leaves it out of no transaction, however many others have a part', async () => {
    const story = async (history, rest) => {
      const { host } = history
      const payAll = () =>
        host.commit(twelve.map((one) => [uriOf(owner, one), { increment: { paid: 1 } }]))
      payAll()
      history.addTab(twelve)
      await rest()
      host.onRead = ({ collection }) => {
        if (collection === BOTH[1]) throw new TypeError('fetch failed')
      }
      payAll()
      await rest()
      host.onRead = () => {}
    }
    expect(await faultsIn(story)).toEqual([])
  })

  test("a transaction waits for another tab's feed that the leader is still loading", async () => {
    const story = async (history, rest) => {
      await history.addLiveTabs(1)
      const leader = history.addTab([BOTH[0]])
      const { state } = leader.engine
      const [open, loaded] = [state.open.bind(state), Promise.withResolvers()]
      state.open = async (name) => (name === feedOf(BOTH[1]) && (await loaded.promise), open(name))
      await rest()
      history.pay({ owner })
      await rest()
      loaded.resolve()
    }
    expect(await faultsIn(story)).toEqual([])
  })

  test('a feed that is listed anew by way of a relay waits for those that have a socket', async () => {
    const story = async (history, rest) => {
      history.direct.add(owner)
      const [tab] = await history.addLiveTabs(1)
      // As in a tab that chose the relay before another found the socket.
      const { listChanges } = tab.remote
      tab.remote.listChanges = (target, params, isHeld) =>
        listChanges(
          target,
          params.collection === BOTH[0] ? { ...params, except: [] } : params,
          isHeld,
        )
      tab.engine.onNetworkChanged()
      for (let count = 0; count < 4; count++) {
        history.pay({ owner })
        await history.schedule.steps(history.random.int(12))
      }
      await rest()
    }
    expect(await faultsIn(story, { route: RELAY })).toEqual([])
  })

  test('a replica that is closed during its first sync reads no more', async () => {
    let reads = 0
    const story = async (history, rest) => {
      const { engine } = history.addTab([BOTH[0]])
      await rest()
      const watcher = { feed: feedOf(BOTH[1]), limit: 500, onUpdate() {}, announce() {} }
      void engine.watch(watcher).then(() => engine.sync(BOTH[1]))
      await history.schedule.steps(history.random.int(30))
      engine.unwatch(watcher)
      await rest()
      history.host.onRead = ({ collection }) => collection === BOTH[1] && reads++
      engine.onNetworkChanged()
      vi.advanceTimersByTime(1000)
      history.pay({ owner })
    }
    await faultsIn(story, { isFirstVisit: true })
    expect(reads).toBe(0)
  })

  test('a suspended tab leaves the store alone, and catches up when it resumes', async () => {
    const outcomes = new Set()
    const faults = await faultsIn(async (history, rest) => {
      const [{ engine, shown }] = await history.addLiveTabs(2)
      for (const event of ['freeze', 'resume']) {
        vi.stubGlobal('document', { hidden: true })
        engine.onPageEvent(event)
        if (event === 'freeze') history.pay({ owner })
        await rest()
        outcomes.add(`${event} ${shown.get(EXPENSE).value.paid}`)
        vi.stubGlobal('document', undefined)
      }
    })
    expect({ faults, outcomes }).toEqual({
      faults: [],
      outcomes: new Set(['freeze 1', 'resume 2']),
    })
  })

  test('a feed that is overtaken by each transaction still catches up', async () => {
    const outcomes = new Set()
    const story = async (history, rest) => {
      const [{ engine }] = await history.addLiveTabs(1)
      const delayNext = (delay) => {
        const delays = [delay]
        history.host.delay = (of, one) => of === owner && one === BOTH[0] && delays.pop()
      }
      const [first, next] = [Promise.withResolvers(), Promise.withResolvers()]
      let outcome = 'waiting'
      delayNext(first.promise)
      void engine.sync(BOTH[0]).then(() => (outcome = 'synced'))
      await rest()
      history.pay({ owner })
      await rest()
      delayNext(next.promise)
      first.resolve()
      await rest()
      outcomes.add(outcome)
      next.resolve()
    }
    const faults = await faultsIn(story)
    expect({ faults, outcomes }).toEqual({ faults: [], outcomes: new Set(['synced']) })
  })

  test('tabs that all lead do not answer a starting one back and forth', async () => {
    const counts = []
    const story = async (history, rest) => {
      await history.addLiveTabs(3)
      const slow = Promise.withResolvers()
      Object.assign(history.browser, { messages: 0, names: () => slow.promise })
      history.addTab()
      await history.schedule.steps(2000)
      counts.push(history.browser.messages)
      slow.resolve([])
      await rest()
    }
    await faultsIn(story, { hasLocks: false })
    expect(Math.max(...counts)).toBeLessThan(30)
  })

  test('a follower finds what the leader saved just before it crashed, also offline', async () => {
    const shown = []
    const faults = await faultsIn(async (history, rest) => {
      const [first, second, leader] = await history.addLiveTabs(3)
      leader.mute()
      history.pay({ owner })
      await rest()
      history.host.setDown(true)
      history.close(leader)
      await rest()
      shown.push(...[first, second].map((tab) => tab.shown.get(EXPENSE).value.paid))
    })
    expect({ faults, shown: new Set(shown) }).toEqual({ faults: [], shown: new Set([2]) })
  })

  test.each([
    { name: 'at once, if the browser says so', event: 'freeze', waits: [] },
    { name: 'at once, if its page is left', event: 'pagehide', waits: [] },
    { name: 'within half a minute, if it goes silent', waits: [20_000, 10_000] },
  ])('a hidden tab takes over from a suspended leader $name', async ({ event, waits }) => {
    const shown = new Set()
    const faults = await faultsIn(async (history, rest) => {
      vi.stubGlobal('document', undefined)
      const [follower, leader] = await history.addLiveTabs(2)
      vi.stubGlobal('document', { hidden: true })
      if (event) leader.engine.onPageEvent(event)
      leader.freeze()
      history.pay({ owner })
      for (const ms of [...waits, 0]) {
        await rest()
        vi.advanceTimersByTime(ms)
      }
      shown.add(follower.shown.get(EXPENSE).value.paid)
      if (event) leader.engine.onPageEvent(event === 'freeze' ? 'resume' : 'pageshow')
    })
    expect({ faults, shown }).toEqual({ faults: [], shown: new Set([2]) })
  })

  test("the last leader's status does not outlast the new one's", async () => {
    const statuses = []
    const faults = await faultsIn(async (history, rest) => {
      const [first, second, leader] = await history.addLiveTabs(3)
      leader.mute()
      history.host.setDown(true)
      await rest()
      history.close(leader)
      history.host.setDown(false)
      await rest()
      leader.unmute()
      await rest()
      statuses.push(...[first, second].map((tab) => tab.statusOf(BOTH[0])))
    })
    expect({ faults, statuses: new Set(statuses) }).toEqual({
      faults: [],
      statuses: new Set(['live']),
    })
  })

  test("a follower whose store has recovered has the leader's status again", async () => {
    const statuses = []
    await faultsIn(async (history, rest) => {
      const [follower] = await history.addLiveTabs(2)
      history.browser.isStoreFull = true
      await Promise.all([follower.engine.state.catchUp(), rest()])
      follower.engine.onNetworkChanged()
      history.browser.isStoreFull = false
      await Promise.all([follower.engine.state.catchUp(), rest()])
      statuses.push(follower.statusOf(BOTH[0]))
    })
    expect(new Set(statuses)).toEqual(new Set(['live']))
  })

  test("a write from a tab that is behind does not hide another's change in the tab that has it", async () => {
    const story = async (history, rest) => {
      const [behind, ahead] = await history.addLiveTabs(2)
      behind.freeze()
      ahead.mute()
      history.pay({ owner })
      await rest()
      history.transact({ tab: behind, owner })
      await rest()
      ahead.unmute()
    }
    expect(await faultsIn(story, { hasLocks: false })).toEqual([])
  })
})
