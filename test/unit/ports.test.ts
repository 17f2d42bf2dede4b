import { expect, test } from 'vitest'
import { freePort } from '../../src/testing/ports.js'

test("a port is not given out again soon, and lies in this worker's lane", async () => {
  const ports = []
  while (ports.length < 200) ports.push(await freePort())
  expect(new Set(ports).size).toBe(200)
  const lanes = new Set(ports.map((port) => Math.floor((port - 12_000) / 2496)))
  expect([...lanes]).toEqual([process.env.VITEST_POOL_ID % 8])
})
