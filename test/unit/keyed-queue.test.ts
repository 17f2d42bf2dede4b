import { expect, test } from 'vitest'
import { KeyedQueue } from '../../src/server/util/keyed-queue.js'
import { Tasks } from '../support/tasks.js'

// Each round is the tasks that run side by side.
test.for([
  {
    name: 'one key runs its tasks in order',
    keys: { a: 'x', b: 'x', c: 'x' },
    rounds: ['a', 'b', 'c'],
  },
  { name: 'different keys run side by side', keys: { a: 'x', b: 'y' }, rounds: ['ab'] },
  {
    name: 'a task waits for each of its keys',
    keys: { a: 'x', b: 'xy', c: 'y' },
    rounds: ['a', 'b', 'c'],
  },
  {
    name: 'keys in opposite orders do not deadlock',
    keys: { a: 'xy', b: 'yx' },
    rounds: ['a', 'b'],
  },
  { name: 'a task with no key waits for nothing', keys: { a: 'x', b: '' }, rounds: ['ab'] },
])('$name', async ({ keys, rounds }) => {
  const [queue, tasks] = [new KeyedQueue(), new Tasks()]
  for (const [name, own] of Object.entries(keys)) void queue.run([...own], tasks.task(name))
  for (const round of rounds) {
    expect((await tasks.running()).toSorted()).toEqual([...round])
    for (const name of round) tasks.end(name)
  }
})

test('a failure goes to its own caller, and the next task still runs', async () => {
  const queue = new KeyedQueue()
  const failed = queue.run(['x'], () => Promise.reject(new Error('no')))
  const next = queue.run(['x'], async () => 'yes')
  await expect(failed).rejects.toThrow('no')
  expect(await next).toBe('yes')
})

test('a task that ends does not free a key that the next still holds', async () => {
  const [queue, tasks] = [new KeyedQueue(), new Tasks()]
  for (const name of 'ab') void queue.run(['x'], tasks.task(name))
  await tasks.running()
  tasks.end('a')
  await tasks.running()
  void queue.run(['x'], tasks.task('c'))
  expect(await tasks.running()).toEqual(['b'])
})
