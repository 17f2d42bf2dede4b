/**
 * A position that sorts between two others, so that a move changes one record. A position is the digits of
 * a fraction between 0 and 1. The last ones are random, so that two devices do not pick the same.
 */
export function between(before = '0', after = '9'.repeat(200)): string {
  const cut = (text: string, length: number) =>
    BigInt(text.replace(/\D/g, '9').padEnd(length, '0').slice(0, length))
  for (let length = 4; length < 200; length++) {
    const [low, high] = [cut(before, length), cut(after, length)]
    const middle = (low + high) / 2n + BigInt(Math.floor(Math.random() * 1000))
    if (high - low > 2000n) return `${middle}`.padStart(length, '0')
  }
  return before
}
