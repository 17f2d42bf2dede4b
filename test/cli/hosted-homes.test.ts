// The operator's commands, on homes.
import { describe, expect, onTestFinished, test } from 'vitest'
import { bytesOf, outcome, useNetwork } from '../support/helpers.js'
import { newGroup } from '../support/homes.js'
import { cli } from '../support/process.js'
import { runSql } from '../support/store.js'

const {
  hosts: { main, checked, stock },
} = await useNetwork({
  hosts: {
    main: { pear: { homes: 'on' } },
    checked: { pear: { homes: 'on' } },
    stock: { pear: false },
  },
})
const operate = (...args) => cli(args, main.env)
const failure = (text) => ({ code: 1, output: expect.stringContaining(text) })
const rowsOf = ({ stdout }) =>
  stdout
    .trim()
    .split('\n')
    .slice(1)
    .map((line) => line.split('\t'))
const UNKNOWN = `did:plc:${'a'.repeat(24)}`

test('home list shows status, bytes and stewards, and no name', async () => {
  const [first, second] = [await newGroup(stock, main), await newGroup(stock, main)]
  const { erasesAt } = await second.founder.post('home.deleteHome', { home: second.home })
  const all = await operate('home', 'list')
  expect(all.stdout).not.toContain('Chess')
  const open = [first.home, 'open', expect.stringMatching(/^[1-9]\d*$/), 'group', first.founder.did]
  expect(rowsOf(all)).toHaveLength(2)
  expect(rowsOf(all)).toContainEqual(open)
  expect(rowsOf(await operate('home', 'list', '--steward', first.founder.did))).toEqual([open])
  expect((await operate('home', 'list', `at://${second.home}`)).stdout).toMatch(
    new RegExp(`\tdeleted\t.*\terased at ${erasesAt}\n$`),
  )
})

test.each([
  [['list', UNKNOWN], 'has no home'],
  [['list', '--steward', 'alice.test'], '--steward takes a DID'],
  [['takedown', 'club.test'], "is not a home's DID"],
  [['takedown', UNKNOWN], 'no such home'],
  [['erase', UNKNOWN, '--confirm', 'aaaaaa'], 'no such home'],
])('home %j fails with its cause', async (args, message) => {
  expect(await operate('home', ...args)).toMatchObject(failure(message))
})

test('a takedown closes a home to its steward, until it is lifted', async () => {
  const { home, founder, read } = await newGroup(stock, main)
  expect((await operate('home', 'takedown', home)).code).toBe(0)
  expect(await outcome(read(founder, 'shared'))).toBe('RepoTakendown')
  expect(rowsOf(await operate('home', 'list', home))[0][1]).toBe('takendown')
  expect((await operate('home', 'lift', home)).code).toBe(0)
  expect(await outcome(read(founder, 'shared'))).toBe('ok')
})

test('home erase changes nothing without the code of that home', async () => {
  const { home, founder, read } = await newGroup(stock, main)
  const asked = await operate('home', 'erase', home)
  expect(asked).toMatchObject(failure(founder.did))
  expect((await operate('home', 'erase', home, '--confirm', 'yes')).code).toBe(1)
  expect(await outcome(read(founder, 'shared'))).toBe('ok')
  const [, code] = /--confirm (\w+)/.exec(asked.output)
  expect((await operate('home', 'erase', home, '--confirm', code)).code).toBe(0)
  expect(await runSql(main, `select rkey from record where owner = '${home}'`)).toEqual([])
  expect(await operate('home', 'list', home)).toMatchObject(failure('has no home'))
})

test("usage, quota and the takedowns of records and blobs take a home's DID", async () => {
  const { home, founder, read, write } = await newGroup(stock, main)
  const upload = { params: { repo: home }, type: 'text/plain' }
  const { blob, cid } = await founder.post('repo.uploadBlob', bytesOf('minutes'), upload)
  const { uri } = await write(founder, 'file', { record: { blob } })
  const cases = [
    [[uri], () => read(founder, 'file'), 'RecordNotFound'],
    [[home, cid], () => founder.get('repo.getBlob', { did: home, cid }), 'BlobNotFound'],
  ]
  for (const [subject, get, refusal] of cases) {
    expect((await operate('takedown', ...subject)).code).toBe(0)
    expect(await outcome(get())).toBe(refusal)
    await operate('restore', ...subject)
    expect(await outcome(get())).toBe('ok')
  }
  await operate('quota', home, '10')
  expect(rowsOf(await operate('usage', home))).toEqual([[home, '3', expect.any(String), '10']])
  expect(await outcome(write(founder, 'more'))).toBe('QuotaExceeded')
})

describe('doctor', async () => {
  const { home } = await newGroup(stock, checked)
  const limited = { PEAR_HOMES: 'on', PDS_RATE_LIMITS_ENABLED: 'true' }
  const doctor = (env?) => cli(['doctor'], { ...checked.env, ...limited, ...env })
  const warningsOf = ({ stdout }) => stdout.split('\n').filter((line) => /^warning/.test(line))

  test('counts homes, also after they have been turned off', async () => {
    for (const [PEAR_HOMES, said] of [
      ['pds.example.com', 'on for people of pds.example.com'],
      ['off', 'off'],
    ]) {
      const { stdout } = await doctor({ PEAR_HOMES })
      expect(stdout).toMatch(/^(ok: .*\n)+$/)
      expect(stdout).toContain(`homes are ${said}\n`)
      expect(stdout).toMatch(/1 of at most 1000 homes.*\nok: open homes: 1, with [1-9]\d* bytes/)
    }
  })

  test.each([
    [{ PDS_RATE_LIMITS_ENABLED: 'false' }, 'without rate limits'],
    [{ PEAR_MAX_HOMES: '1' }, 'PEAR_MAX_HOMES'],
    [{ PEAR_HOMES_PER_HOUR: '1' }, 'PEAR_HOMES_PER_HOUR'],
    [{ PEAR_HOME_BYTES: '55' }, 'of its 55 bytes'],
  ])('warns with %j', async (env, text) => {
    const result = await doctor(env)
    expect(result.code).toBe(0)
    expect(warningsOf(result)).toEqual([expect.stringContaining(text)])
  })

  test('names a home whose change has not reached the PLC directory', async () => {
    await checked.stop()
    await runSql(checked, 'update home set is_unpublished = 1')
    onTestFinished(() => runSql(checked, 'update home set is_unpublished = 0'))
    expect(warningsOf(await doctor())).toEqual([
      expect.stringContaining(`${home} has not reached the PLC directory`),
    ])
  })

  test('reads no table of homes in a store from before them', async () => {
    await checked.stop()
    for (const table of ['steward', 'home']) await runSql(checked, `drop table ${table}`)
    await runSql(checked, "update meta set value = '12' where name = 'version'")
    const result = await doctor()
    expect(result).toMatchObject({ code: 0, stdout: expect.stringContaining('homes are on') })
    expect(warningsOf(result)).toEqual([expect.stringContaining('the store has format 12')])
  })
})
