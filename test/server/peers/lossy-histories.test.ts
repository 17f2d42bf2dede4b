import { expect, test } from 'vitest'
import { seeded, sleep } from '../../support/helpers.js'
import { History, ManualReplica, seeds } from '../../support/history.js'
import { errorPage, relay, useProxiedNetwork } from '../../support/proxy.js'
import { follow } from '../../support/replicas.js'

const { accounts, hosts } = await useProxiedNetwork({
  one: { accounts: ['alice', 'amy'] },
  two: { accounts: ['bob'] },
  three: { accounts: ['carol'] },
})
const everyone = Object.values(accounts)
const subjects = everyone.map(({ did }) => did)

function lossyLink({ int }) {
  return async (req, res, forward) => {
    const [fate, delay] = [int(20), int(300)]
    if (fate === 0) return res.destroy()
    // A pause in the questions about cliques would also fail the next write.
    if (fate === 1)
      return req.url.includes('isMember')
        ? errorPage(res, 503)
        : errorPage(res, 429, { 'retry-after': '1' })
    if (fate > 6) return false
    const body = Buffer.concat(await req.toArray())
    if (fate < 4) await sleep(delay)
    const answer = await forward(body)
    if (fate === 4) return res.destroy()
    // The copy arrives late, when its sender has moved on.
    if (fate > 4)
      void sleep(delay)
        .then(() => forward(body))
        .then(
          (copy) => copy.resume(),
          () => {},
        )
    relay(answer, res)
    return true
  }
}

test.each(seeds([31, 32]))(
  'replicas end up equal to the model over links that drop, delay and repeat, seed %i',
  async (seed) => {
    const history = new History(seed, everyone, everyone)
    // An expiry must wake the live replicas, whose waits run on real time.
    Object.assign(history, { letPass: sleep, expiresInMs: 1500 })
    const { collection, random } = history
    // A grant to a remote clique asks its host, and the model has no place for a write that fails.
    let isWriting = false
    const lossy = lossyLink(seeded(seed))
    for (const { front } of Object.values(hosts))
      front.spoil(
        (req, ...rest) =>
          !(isWriting && /isMember|describeServer/.test(req.url)) && lossy(req, ...rest),
      )
    const manual = everyone.map(
      (reader) => new ManualReplica(reader, { collection, subjects, limit: 3 }),
    )
    const everHeld = new Set()
    const live = []
    for (const reader of everyone) {
      for (const options of [{ subjects }, {}]) {
        const replica = await follow(reader, collection, options)
        replica.subscribe((changes) =>
          changes.forEach(({ uri }) => uri && everHeld.add(`${reader.did} ${uri}`)),
        )
        live.push([reader, replica])
      }
    }

    for (let step = 1; step <= 90; step++) {
      isWriting = true
      await history.step()
      isWriting = false
      await random.pick(manual).page()
      if (step % 30 !== 15) continue
      const host = random.pick(Object.values(hosts))
      await host.stop()
      for (const replica of manual.filter(({ reader }) => reader.host !== host))
        await replica.page()
      await host.start()
    }

    for (const { front } of Object.values(hosts)) front.spoil()
    const pairs = (records) => records.map(({ uri, cid }) => ({ uri, cid }))
    // Nobody calls sync(): hints and retries alone must bring them there.
    for (const [reader, replica] of live) {
      await expect
        .poll(() => ({ records: pairs(replica.list()), unreachable: replica.unreachable }), {
          timeout: 40_000,
          message: `seed ${seed}`,
        })
        .toEqual({ records: history.expected(reader), unreachable: [] })
    }
    for (const replica of manual) await replica.expectToMatch(history)
    expect([...everHeld].filter((held) => !history.everReadable.has(held))).toEqual([])
    expect(everHeld.size).toBeGreaterThan(0)
  },
)
