import { expect, test } from 'vitest'
import { listed, newAccount, outcome, useNetwork } from '../support/helpers.js'
import { newGroup } from '../support/homes.js'
import { cli } from '../support/process.js'
import { FIRST, SECOND, loadRelease } from '../support/released.js'
import { runSql } from '../support/store.js'

const releases = [
  { release: await loadRelease(FIRST), name: 'first' },
  { release: await loadRelease(SECOND), name: 'second' },
].filter(({ release }) => release)
const { hosts } = await useNetwork({
  hosts: Object.fromEntries(
    ['stock', ...releases.map(({ name }) => name)].map((name) => [name, { pear: false }]),
  ),
})

test.each(releases)(
  'a rollback to the $name release drops the homes, and says so',
  async ({ release, name }) => {
    const host = hosts[name]
    const backup = `${host.directory}-backup`
    const server = await release.serve(host)
    const alice = await newAccount(host)
    const collection = 'com.example.kept'
    await alice.pear.putRecord({ collection, rkey: 'kept', record: {} })
    expect(await release.cli(['backup', backup], host.env)).toMatchObject({ code: 0 })

    await server.upgrade({ homes: 'on' })
    const { founder, home, read } = await newGroup(hosts.stock, host)
    await host.stop()
    const { code, stdout } = await cli(['db', 'restore', backup], host.env)
    expect(code).toBe(0)
    expect(stdout).toMatch(/Warning: format \d+ has no place for .*\bhome, steward\b/)
    expect(await runSql(host, 'select owner from record')).toEqual([{ owner: alice.did }])
    expect(await runSql(host, 'select clique from clique')).toEqual([])

    const again = await release.serve(host)
    expect(await listed(await release.withClient(alice), collection)).toEqual(['kept'])
    await again.upgrade({ homes: 'on' })
    const later = founder.at(host)
    expect(await outcome(later.get('home.getHome', { home }))).toBe('HomeNotFound')
    expect(await outcome(read(later, 'private'))).toBe('RepoNotFound')
  },
)
