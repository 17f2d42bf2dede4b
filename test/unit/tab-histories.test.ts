// Tabs that open, take the lead, freeze and crash, while transactions come and the user writes.
import { describe, expect, test, vi } from 'vitest'
import { BOTH, RELAY, faultsIn, timeout } from '../support/tab-history.js'
import { OWNER, feedOf, uriOf } from '../support/tab-world.js'

const PEAR = { runsPear: 'yes', isDirect: (owner) => owner === OWNER }
const USUAL =
  'pay pay pay edit edit write write transact focus focus sync open crash outage reroute wait'
const owner = OWNER
const EXPENSE = uriOf(owner, BOTH[0])

describe('whatever the tabs do', { timeout }, () => {
  test.each([
    { name: 'on a stock PDS', steps: `${USUAL} freeze` },
    { name: "on a Pear host, with one owner's socket", route: PEAR, steps: `${USUAL} freeze` },
    {
      name: 'as owners move between the relay and their sockets',
      route: RELAY,
      steps: `${USUAL} switchRoute switchRoute`,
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
