import { setTimeout as sleep } from 'node:timers/promises'

export function median(values) {
  return values.toSorted((a, b) => a - b)[values.length >> 1]
}

export async function throughput(call, ms, connections = 16) {
  const start = performance.now()
  let count = 0
  async function worker(_, index) {
    while (performance.now() - start < ms) {
      await call(index)
      count++
    }
  }
  await Promise.all(Array.from({ length: connections }, worker))
  return (count * 1000) / (performance.now() - start)
}

export async function duration(call) {
  const start = performance.now()
  await call()
  return performance.now() - start
}

/** As `work`, but it rejects if that takes too long. */
export function within(ms, name, work) {
  const late = sleep(ms, undefined, { ref: false }).then(() => {
    throw new Error(`${name} took over ${ms / 1000} s`)
  })
  return Promise.race([work, late])
}

/** Polls, for what has no event. */
export async function until(isDone, ms = 30_000) {
  for (const end = Date.now() + ms; !isDone(); await sleep(20))
    if (Date.now() > end) throw new Error(`It took over ${ms / 1000} s: ${isDone}`)
}

/** Samples each in turn, in alternating order, after a warm-up. Resolves to the medians. */
export async function interleave(samplers, rounds) {
  const samples = samplers.map(() => [])
  for (let round = -Math.ceil(rounds / 4); round < rounds; round++) {
    const order = [...samplers.keys()]
    for (const index of round % 2 ? order.reverse() : order) {
      const sample = await samplers[index]()
      if (round >= 0) samples[index].push(sample)
    }
  }
  return samples.map(median)
}

export const compareThroughput = (calls, rounds = 11, ms = 1500, connections = 16) =>
  interleave(
    calls.map((call) => () => throughput(call, ms, connections)),
    rounds,
  )
export const compareLatency = (calls, rounds = 401) =>
  interleave(
    calls.map((call) => () => duration(call)),
    rounds,
  )

const format = (n) => (n >= 100 ? n.toFixed(0) : n.toFixed(2))

export function report(name, value, unit, { atLeast, atMost }, detail = '') {
  const isMet = value >= (atLeast ?? -Infinity) && value <= (atMost ?? Infinity)
  const target = atLeast ? `>= ${atLeast}` : atMost !== undefined ? `<= ${atMost}` : ''
  const verdict = target && (isMet ? 'met' : 'MISSED')
  console.log(
    `${name.padEnd(60)}${`${format(value)}${unit}`.padStart(10)}  ${target.padEnd(10)}${verdict.padEnd(6)}  ${detail}`,
  )
}

export function reportMemory(name, { addedMb, youngMb }, target = {}) {
  const detail = `${youngMb.toFixed(0)} MB of it is V8's young generation`
  report(`Memory for ${name}`, addedMb, ' MB', target, detail)
}

export function reportStall(name, { longestStallMs, longestGcMs }) {
  report(
    `Longest stall in ${name}`,
    longestStallMs,
    ' ms',
    { atMost: 250 },
    `longest garbage collection ${format(longestGcMs)} ms`,
  )
}

export function reportRatio(name, [a, b], unit, target) {
  report(name, a / b, 'x', target, `${format(a)} against ${format(b)} ${unit}`)
}
