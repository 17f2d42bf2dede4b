import { crc32, deflateSync } from 'node:zlib'

export const NOTES = 'com.example.note'

/** A PNG of hills under a sunset, so that the demo needs no image file. */
export function demoPhoto() {
  const [width, height] = [480, 240]
  const colourAt = (x, y) => {
    if (y > 190 + 14 * Math.sin(x / 45 + 2)) return [47, 84, 48]
    if (y > 150 + 22 * Math.sin(x / 70)) return [92, 130, 70]
    return Math.hypot(x - 340, y - 105) < 34
      ? [255, 236, 170]
      : [130 + y * 0.7, 165 + y * 0.15, 215 - y * 0.55]
  }
  const rows = Array.from({ length: height }, (_, y) => [
    0,
    ...Array.from({ length: width }, (_, x) => colourAt(x, y)).flat(),
  ])
  const uint32 = (n) => Buffer.from(n.toString(16).padStart(8, '0'), 'hex')
  const chunk = (name, data) => {
    const body = Buffer.concat([Buffer.from(name), data])
    return Buffer.concat([uint32(data.length), body, uint32(crc32(body))])
  }
  return Buffer.concat([
    Buffer.from('89504e470d0a1a0a', 'hex'),
    chunk('IHDR', Buffer.concat([uint32(width), uint32(height), Buffer.from([8, 2, 0, 0, 0])])),
    chunk('IDAT', deflateSync(Buffer.from(rows.flat()))),
    chunk('IEND', Buffer.alloc(0)),
  ])
}

export async function addDemoData({ alice, bob, carol, dave }) {
  const note = (owner, text, grantees, more) =>
    owner.pear.createRecord({ collection: NOTES, record: { text, ...more }, grantees })
  const family = await alice.pear.createClique({
    name: 'Family',
    members: [bob.did, carol.did, dave.did],
  })
  await note(alice, 'Birthday present ideas', [])
  await note(alice, 'The view from the cabin', [family], {
    photo: await alice.pear.uploadBlob(demoPhoto(), 'image/png'),
  })
  await note(bob, 'Shopping: pears, flour, butter', [alice.did])
  await note(carol, 'Hello from the other host', [alice.did])
}

export async function addDemoList({ alice, bob, carol }) {
  const collection = 'com.example.list.item'
  const clique = await alice.pear.createClique({ name: 'Cabin weekend', collections: [collection] })
  await alice.pear.configureCollection({ collection, keepVersions: 1 })
  await alice.pear.addMembers(clique, [bob.did, carol.did], 'writer')
  for (const [{ pear }, text, done] of [
    [alice, 'Firewood', true],
    [bob, 'Pears', false],
    [carol, 'Board games', false],
  ])
    await pear.createRecord({ clique, collection, record: { text, done } })
}
