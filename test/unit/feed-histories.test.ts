// One tab's feeds, which fail, hang and change their route while transactions come.
import { describe, expect, test, vi } from 'vitest'
import { PearError } from '../../src/client/errors.js'
import { pause } from '../../src/client/timing.js'
import { BOTH, RELAY, faultsIn, timeout } from '../support/tab-history.js'
import { OTHER, OWNER, feedOf, uriOf } from '../support/tab-world.js'

const owner = OWNER
const EXPENSE = uriOf(owner, BOTH[0])
const twelve = [...'abcdefghij'].map((one) => `com.example.${one}`).concat(BOTH)
const broken = () => new PearError(500, 'InternalServerError', 'Broken')

/** Puts `ask` in the way of the tab's reads. It gets a way to read, and the read's parameters and owner. */
function intercept({ remote, engine }, ask) {
  const { listChanges } = remote
  remote.listChangesTogether = async () => []
  remote.listChanges = async (target, params, isHeld) =>
    ask((other) => listChanges(target, { ...params, ...other }, isHeld), params, target.owner)
  engine.onNetworkChanged()
}

describe('in any order of events', { timeout }, () => {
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
        if (collection === twelve[0]) throw broken()
        if (!cursor) listings[listings.length - 1]++
      }
      history.pay({ owner })
      host.reroute()
      await history.pass(5)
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

  test('a feed that is listed anew by way of a relay waits for those that have a socket', async () => {
    const story = async (history, rest) => {
      history.direct.add(owner)
      const [tab] = await history.addLiveTabs(1)
      // As in a tab that chose the relay before another found the socket.
      intercept(tab, (read, { collection }) => read(collection === BOTH[0] && { except: [] }))
      for (let count = 0; count < 4; count++) {
        history.pay({ owner })
        await history.schedule.steps(history.random.int(12))
      }
      await rest()
    }
    expect(await faultsIn(story, { route: RELAY })).toEqual([])
  })

  test('a late listing from the relay takes back nothing that the socket has brought', async () => {
    const story = async (history, rest) => {
      history.direct.add(owner)
      const [tab] = await history.addLiveTabs(1)
      const late = Promise.withResolvers()
      intercept(tab, async (read, { except }) => {
        const page = await read()
        if (except?.length === 0) await late.promise
        return page
      })
      history.switchRoute({ tab, owner })
      await history.pass(1)
      history.pay({ owner })
      await rest()
      late.resolve()
    }
    expect(await faultsIn(story, { route: RELAY })).toEqual([])
  })

  test.each([
    { name: 'takes an owner over', isMuted: false },
    { name: 'drops a muted owner', isMuted: true },
  ])('the relay $name who writes faster than it answers', async ({ isMuted }) => {
    const outcomes = new Set()
    const story = async (history) => {
      history.direct.add(owner)
      const [tab] = await history.addLiveTabs(1)
      intercept(tab, async (read, _, of) => {
        const page = await read()
        if (of) return page
        await pause(300)
        return { ...page, changes: page.changes.filter(({ did }) => !isMuted || did !== owner) }
      })
      history.switchRoute({ tab, owner })
      for (let count = 0; count < 100; count++) {
        history.host.commit([[EXPENSE, { increment: { edits: 1 } }]])
        await history.pass(0.1)
      }
      outcomes.add(tab.engine.state.feed(feedOf(BOTH[0])).cursor.includes(owner))
      history.close(tab)
    }
    await faultsIn(story, { route: RELAY })
    expect(outcomes).toEqual(new Set([false]))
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

  test('a collection whose later pages keep failing does not keep the other waiting', async () => {
    const shown = new Set()
    const story = async (history) => {
      const [tab] = await history.addLiveTabs(1)
      intercept(tab, async (read, { collection, cursor }) => {
        if (cursor === 'page 2') throw broken()
        const page = await read()
        // So the failing one is first in line each time.
        if (collection === BOTH[0])
          for (let count = 0; count < 20; count++) await history.schedule.later()
        const isCut = collection === BOTH[1] && page.changes.length > 0
        return isCut ? { ...page, hasMore: true, cursor: 'page 2' } : page
      })
      history.pay({ owner })
      await history.pass(8)
      shown.add(tab.shown.get(EXPENSE).value.paid)
      history.close(tab)
    }
    await faultsIn(story, { route: RELAY })
    expect(shown).toEqual(new Set([2]))
  })

  test('a collection that has been left out is not waited for again, until it works', async () => {
    const shown = new Set()
    const story = async (history, rest) => {
      const [tab] = await history.addLiveTabs(1)
      let answer = () => Promise.reject(broken())
      intercept(tab, (read, { collection }) => (collection === BOTH[1] ? answer() : read()))
      history.pay({ owner })
      await history.pass(10)
      answer = () => new Promise(() => {})
      history.pay({ owner })
      await history.pass(1)
      shown.add(tab.shown.get(EXPENSE).value.paid)
      history.close(tab)
      await rest()
    }
    await faultsIn(story, { route: RELAY })
    expect(shown).toEqual(new Set([3]))
  })

  test('while one collection hangs, the other is not live and its writes still leave', async () => {
    const outcomes = new Set()
    const story = async (history) => {
      const [tab] = await history.addLiveTabs(1)
      intercept(tab, (read, { collection }) =>
        collection === BOTH[1] ? new Promise(() => {}) : read(),
      )
      await history.pass(0)
      history.pay({ owner })
      for (const seconds of [3, 3]) {
        history.transact({ tab, owner }, [BOTH[0]])
        await history.pass(seconds)
      }
      outcomes.add(`${tab.statusOf(BOTH[0])} ${history.host.valueOf(EXPENSE).own}`)
      history.close(tab)
    }
    await faultsIn(story)
    expect(outcomes).toEqual(new Set(['syncing 2']))
  })

  test('a listing that is read ahead ends, though its records go meanwhile', async () => {
    const counts = []
    const story = async (history, rest) => {
      const [tab] = await history.addLiveTabs(1)
      const answers = [Promise.withResolvers(), Promise.withResolvers()]
      const ends = answers.map(({ promise }) => promise)
      intercept(tab, async (read, { collection, cursor }, of) => {
        const end = of && collection === BOTH[1] && !cursor && ends.shift()
        return { ...(await read()), ...(await end) }
      })
      history.switchRoute({ tab, owner })
      await history.pass(1)
      answers[0].resolve({ changes: [] })
      await rest()
      counts.push(0)
      history.host.onRead = () => counts[counts.length - 1]++
      answers[1].resolve({ hasMore: true })
      await rest()
      history.close(tab)
    }
    await faultsIn(story, { route: RELAY })
    expect(Math.max(...counts)).toBeLessThan(20)
  })

  test('a move to a socket behind a steady writer costs no listing through the relay', async () => {
    let listings = 0
    const story = async (history, rest) => {
      const [tab] = await history.addLiveTabs(1)
      let pays = 0
      history.host.onRead = ({ cursor, except }) => {
        if (except && cursor.includes(owner) && !except.includes(owner)) listings++
        if (pays++ < 40) history.pay({ owner: OTHER })
      }
      history.switchRoute({ tab, owner })
      history.pay({ owner: OTHER })
      await rest()
    }
    expect({ faults: await faultsIn(story, { route: RELAY }), listings }).toEqual({
      faults: [],
      listings: 0,
    })
  })

  test("a user's new host takes the owners over in all feeds at once", async () => {
    const story = async (history, rest) => {
      const [tab] = await history.addLiveTabs(1)
      history.host.setDown(true)
      await rest()
      history.pay({ owner })
      tab.remote.runsPear = async () => 'yes'
      history.host.setDown(false)
      // It is the owners' host too, so it leaves none of them out.
      intercept(tab, (read) => read({ except: [] }))
      await rest()
    }
    expect(await faultsIn(story)).toEqual([])
  })
})
