// React Native and plain-HTTP pages have no crypto.subtle, and a library would be a seventh of the client.

/** The first 32 bits after the point, of a root of each of the first 64 primes. */
function constants(root: (prime: number) => number): number[] {
  const primes: number[] = []
  for (let n = 2; primes.length < 64; n++) if (primes.every((prime) => n % prime)) primes.push(n)
  return primes.map((prime) => (root(prime) * 2 ** 32) | 0)
}

const START = constants(Math.sqrt).slice(0, 8)
const ROUNDS = constants(Math.cbrt)

const rotate = (word: number, bits: number): number => (word >>> bits) | (word << (32 - bits))

export function sha256(bytes: Uint8Array): number[] {
  const padded = new Uint8Array((bytes.length + 72) & -64)
  const words = new DataView(padded.buffer)
  padded.set(bytes)
  padded[bytes.length] = 128
  words.setUint32(padded.length - 8, bytes.length / 2 ** 29)
  words.setUint32(padded.length - 4, bytes.length * 8)

  const w = new Int32Array(64)
  let state = START
  for (let block = 0; block < padded.length; block += 64) {
    let [a, b, c, d, e, f, g, h] = state as [
      number,
      number,
      number,
      number,
      number,
      number,
      number,
      number,
    ]
    for (let i = 0; i < 64; i++) {
      if (i < 16) w[i] = words.getInt32(block + 4 * i)
      else {
        const x = w[i - 15]!
        const y = w[i - 2]!
        w[i] =
          w[i - 16]! +
          w[i - 7]! +
          (rotate(x, 7) ^ rotate(x, 18) ^ (x >>> 3)) +
          (rotate(y, 17) ^ rotate(y, 19) ^ (y >>> 10))
      }
      const sum =
        h +
        (rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25)) +
        ((e & f) ^ (~e & g)) +
        ROUNDS[i]! +
        w[i]!
      h = g
      g = f
      f = e
      e = (d + sum) | 0
      d = c
      c = b
      b = a
      a = (sum + (rotate(b, 2) ^ rotate(b, 13) ^ rotate(b, 22)) + ((b & c) ^ (b & d) ^ (c & d))) | 0
    }
    const before = state
    state = [a, b, c, d, e, f, g, h].map((word, i) => (word + before[i]!) | 0)
  }
  return state.flatMap((word) => [24, 16, 8, 0].map((shift) => (word >>> shift) & 255))
}
