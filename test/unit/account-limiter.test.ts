import { expect, test } from 'vitest'
import { AccountLimiter } from '../../src/server/util/account-limiter.js'
import { Tasks } from '../support/tasks.js'

// A job's letter is its account. Each account has two places.
test.for([
  {
    name: 'an account runs no more than its places',
    jobs: ['a1', 'a2', 'a3'],
    ended: [],
    running: ['a1', 'a2'],
  },
  {
    name: 'a full account holds up no other',
    jobs: ['a1', 'a2', 'a3', 'b1'],
    ended: [],
    running: ['a1', 'a2', 'b1'],
  },
  {
    name: 'a place goes to the job that has waited longest',
    jobs: ['a1', 'a2', 'a3', 'a4'],
    ended: ['a2'],
    running: ['a1', 'a3'],
  },
  {
    name: "another account's end frees no place",
    jobs: ['a1', 'a2', 'a3', 'b1'],
    ended: ['b1'],
    running: ['a1', 'a2'],
  },
])('$name', async ({ jobs, ended, running }) => {
  const [limiter, tasks] = [new AccountLimiter(2), new Tasks()]
  for (const job of jobs) void limiter.run(job[0], tasks.task(job))
  for (const job of ended) tasks.end(job)
  expect(await tasks.running()).toEqual(running)
})

test('a job that fails gives up its place', async () => {
  const [limiter, tasks] = [new AccountLimiter(1), new Tasks()]
  const failed = limiter.run('a', tasks.task('first'))
  void limiter.run('a', tasks.task('second'))
  tasks.end('first', new Error('no'))
  await expect(failed).rejects.toThrow('no')
  expect(await tasks.running()).toEqual(['second'])
})

test('a newcomer cannot take a place that is being handed over', async () => {
  const [limiter, tasks] = [new AccountLimiter(1), new Tasks()]
  const first = limiter.run('a', tasks.task('first'))
  void limiter.run('a', tasks.task('waiting'))
  tasks.end('first')
  await first
  void limiter.run('a', tasks.task('newcomer'))
  expect(await tasks.running()).toEqual(['waiting'])
})
