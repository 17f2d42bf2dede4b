/** A small seeded generator (mulberry32). */
export function seeded(seed: number) {
  const next = () => {
    seed = (seed + 0x6d2b79f5) | 0
    let t = Math.imul(seed ^ (seed >>> 15), 1 | seed)
    t = (t + Math.imul(t ^ (t >>> 7), 61 | t)) ^ t
    return ((t ^ (t >>> 14)) >>> 0) / 2 ** 32
  }
  const int = (below) => Math.floor(next() * below)
  return { next, int, chance: (p) => next() < p, pick: (items) => items[int(items.length)] }
}

const TRICKY = [
  0, 0x0a, 0x0d, 0x22, 0x23, 0x27, 0x2c, 0x2f, 0x3d, 0x7f, 0x80, 0x9b, 0xbb, 0xd8, 0xfe, 0xff,
]

/** A few flips, cuts, insertions and repeats. */
export function mangled(bytes, random) {
  for (let edits = 1 + random.int(3); edits > 0; edits--) {
    const [at, other] = [random.int(bytes.length + 1), random.int(bytes.length + 1)]
    const middle = random.pick([
      [],
      [random.pick(TRICKY)],
      [random.int(256)],
      bytes.subarray(other, other + 50),
    ])
    const end = at + random.pick([0, 1, 1, 1, 8, Infinity])
    bytes = Buffer.concat([bytes.subarray(0, at), Buffer.from(middle), bytes.subarray(end)])
  }
  return bytes
}

/** SEEDS=1-200 runs other histories than the usual few. */
export function seeds(usual: number[]) {
  if (!process.env.SEEDS) return usual
  const [first, last = first] = process.env.SEEDS.split('-').map(Number)
  return Array.from({ length: last - first + 1 }, (_, i) => first + i)
}
