import assert from 'node:assert/strict'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { startBrowser } from '../browser.mjs'
import { cliqueFor, deviceOf } from '../device.mjs'
import { interleave, reportRatio, within } from '../measure.mjs'
import { NOTES, TEXT, startPearAndStock } from '../rig.mjs'

const ROUNDS = Number(process.env.ROUNDS ?? 81)
const COLLECTIONS = Array.from({ length: 20 }, (_, i) => `${NOTES}${i}`)

export default (rig) => within(120_000, 'The section collections', collections(rig))

async function collections(rig) {
  const openPage = await startBrowser(rig, join(import.meta.dirname, '../collections-page.mjs'))
  const [host, stock] = await startPearAndStock(rig)
  // The side with one collection has an owner apart, so that neither side hears of the other's writes.
  const [single, ...five] = await Promise.all(
    Array.from({ length: 6 }, async (_, i) => deviceOf(host, await host.signUp(`owner${i}`))),
  )

  let members = 0
  /** A new member's page, on which every owner shares every collection. */
  async function openSide(pds, owners, names) {
    const member = await pds.signUp(`member${members++}`)
    const cliques = []
    for (const owner of owners) {
      const clique = await cliqueFor(owner, member, names)
      await owner.pear.applyWrites(
        names.map((collection) => ({ create: { collection, record: { text: TEXT }, clique } })),
      )
      cliques.push(clique)
    }
    const page = await openPage()
    let sockets = 0
    page.on('websocket', () => sockets++)
    const hasPear = await page.evaluate((settings) => globalThis.app.open(settings), {
      ...member,
      url: `http://localhost:${pds.port}`,
      plcUrl: rig.plcUrl,
      sharers: owners.map(({ did }) => did),
      collections: names,
    })
    assert.equal(hasPear, pds === host)

    let turn = 0
    async function sample() {
      const index = turn % owners.length
      const collection = names[Math.floor(turn / owners.length) % names.length]
      const asked = { collection, clique: cliques[index], text: `${turn++} ${TEXT}` }
      const { uri, ms } = await page.evaluate((one) => globalThis.app.write(one), asked)
      assert.equal((await owners[index].pear.getRecord(uri)).value.text, asked.text)
      await sleep(20)
      return ms
    }
    async function close() {
      await page.close()
      assert.equal(sockets, 1)
    }
    return { sample, close }
  }

  for (const [name, pds] of [
    ['a stock PDS', stock],
    ["the owners' host", host],
  ]) {
    const sides = [
      await openSide(pds, five, COLLECTIONS),
      await openSide(pds, [single], COLLECTIONS.slice(0, 1)),
    ]
    const samplers = sides.map(({ sample }) => sample)
    reportRatio(
      `A write, 20 collections against 1, ${name}`,
      await interleave(samplers, ROUNDS),
      'ms',
      { atMost: 1.5 },
    )
    for (const side of sides) await side.close()
  }
}
