// The costliest inputs within the limits. Each case sets up its account, and resolves to the work to measure.
import { finished } from 'node:stream/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { NOTES, madeUpDid, toClique, toDid } from './rig.mjs'
import { keyAt, seed } from './seed.mjs'

const times = (count, make) => Array.from({ length: count }, (_, i) => make(i))
const atOnce = async (count, call) => (await Promise.all(times(count, call)))[0]
const didsOf = (count) => times(count, (i) => madeUpDid(`member ${i}`))
const fieldsOf = (count, rest = '') => Object.fromEntries(times(count, (i) => [`f${i}${rest}`, 1]))
const wordsOf = (count, from) =>
  times(count, (i) => `w${(from + i).toString(36)}`.padEnd(6, '0')).join(' ')
const deepLists = (count) => ({
  lists: times(count, () => JSON.parse(`${'['.repeat(60)}0${']'.repeat(60)}`)),
})
export const tagsOf = (count) => times(count, (i) => `t${i}`)

const increment = { rkey: keyAt(0), patch: { increment: { n: 1 } } }

/** A refusal is a fair answer to a costly input, and its name is printed. A failure of the host is not. */
const mayBeRefused = (call) =>
  call.catch(
    (error) => /: 4\d\d .*?"error":"(\w+)"/.exec(error.message)?.[1] ?? Promise.reject(error),
  )

export class Member {
  constructor(host, who) {
    Object.assign(this, { host, who, did: who.did })
  }

  /** Drops the answer, since parsing it here would delay the bystander's clock. */
  get = async (method, params) =>
    finished((await this.host.open(this.who, method, { params })).resume())
  post = (method, body) => this.host.call(this.who, method, { body })
  inNotes = (method, body) => this.post(method, { repo: this.did, collection: NOTES, ...body })
  put = (record, rkey = keyAt(0)) => this.inNotes('repo.putRecord', { rkey, record })
  query = (query) => this.inNotes('repo.queryRecords', query)
  newClique = async (members) => (await this.post('clique.createClique', { members })).clique
  change = (method, clique, members) => this.post(method, { clique: { clique }, members })

  apply(action, writes) {
    const $type = `network.habitat.repo.applyWrites#${action}`
    return this.post('repo.applyWrites', {
      repo: this.did,
      writes: writes.map((write) => ({ $type, collection: NOTES, ...write })),
    })
  }

  /** Sends what is left again, as a replica does, until the host has taken all. */
  async push(action, all, client = 'bench') {
    const writes = all.map((write, i) => ({ n: i + 1, action, collection: NOTES, ...write }))
    for (let through = 0; through < writes.length;) {
      const body = { repo: this.did, client, writes: writes.slice(through) }
      const answer = await this.post('sync.pushWrites', body)
      if (answer.refused.length > 0) return answer.refused[0].error
      through = answer.through
    }
  }

  filled = 0
  async fill(count, recordAt) {
    const each = Math.max(
      1,
      Math.min(200, Math.floor(8e5 / Buffer.byteLength(JSON.stringify(recordAt(0))))),
    )
    const writes = times(count, (i) => ({ rkey: keyAt(this.filled++), record: recordAt(i) }))
    while (writes.length > 0) await this.apply('create', writes.splice(0, each))
  }

  /** Straight into the store, for more records than HTTP takes in good time. */
  seed(count, grantee) {
    return seed(this.host, async (as) => {
      for (let from = 0; from < count; from += 5000)
        await as(this.did, async ({ record, grant }) => {
          for (let i = from; i < from + 5000; i++) {
            await record(keyAt(i))
            if (grantee) await grant(keyAt(i), grantee)
          }
        })
    })
  }

  async index(indexes) {
    while ((await this.inNotes('repo.configureCollection', { indexes })).isBuilding) await sleep(50)
  }
}

/** A case that stores `count` of these records first. */
const withRecords = (count, record, work, indexes) => async (member) => {
  if (indexes) await member.index(indexes)
  await member.fill(count, () => record)
  return () => work(member)
}
const atFirst = (work) => withRecords(0, {}, work)

const MARKS = { text: `a${'\u0301'.repeat(25_000)}${'\u0316'.repeat(25_000)}` }
const TAGS = { tags: tagsOf(99_000) }
const FIELDS = fieldsOf(80_000)
const LARGE_ACCOUNT = Number(process.env.RECORDS ?? 300_000)
const LONG_HISTORY = Number(process.env.VERSIONS ?? 10_000)
const search = (member) => member.query({ search: 'pear' })

export const CASES = {
  'A search over 50,000 combining marks': withRecords(10, MARKS, search),
  'A search over 1 MB that folds to six times its length': withRecords(
    2,
    { text: '\u3316'.repeat(330_000) },
    search,
  ),
  '12 queries with a path of 400 kB': withRecords(2000, {}, (member) =>
    atOnce(12, () => mayBeRefused(member.query({ where: { ['a.'.repeat(200_000)]: 1 } }))),
  ),
  '12 counts over records of 80,000 fields': withRecords(4, FIELDS, (member) =>
    atOnce(12, () => member.inNotes('repo.countRecords', { search: 'pear' })),
  ),
  '100 lists of 4 MB at once': withRecords(500, { text: 'a'.repeat(7900) }, (member) =>
    atOnce(100, () => member.get('repo.listRecords', { collection: NOTES })),
  ),
  '100 feeds of 4 MB at once': withRecords(500, { text: 'a'.repeat(7900) }, (member) =>
    atOnce(100, () => member.get('sync.listChanges', { collection: NOTES, limit: 500 })),
  ),
  '300 gets of 1 MB at once': withRecords(1, { text: 'a'.repeat(990_000) }, (member) =>
    atOnce(300, () =>
      member.get('repo.getRecord', { repo: member.did, collection: NOTES, rkey: keyAt(0) }),
    ),
  ),
  'A list with the permissions of 10,000 grantees': async (member) => {
    await member.fill(500, () => ({}))
    for (const dids = didsOf(10_000); dids.length > 0;)
      await member.inNotes('permissions.addPermission', {
        grantees: dids.splice(0, 100).map(toDid),
      })
    return () =>
      atOnce(6, () =>
        member.get('repo.listRecords', { collection: NOTES, includePermissions: true }),
      )
  },
  'Lists, gets as of a time and restores in a long history, 20 of each': async (member) => {
    const { host } = member
    const [writer, newcomer] = await Promise.all(
      ['writer', 'newcomer'].map(async (name) => new Member(host, await host.signUp(name))),
    )
    const allow = ({ did }) =>
      member.inNotes('permissions.addPermission', { grantees: [toDid(did)], role: 'writer' })
    const key = { repo: member.did, collection: NOTES, rkey: keyAt(0) }
    await member.inNotes('repo.configureCollection', { keepVersions: 5 })
    await allow(writer)
    // Two authors take turns, so each value is held. The newcomer may see none, so all are judged.
    const { cid } = await member.put({ n: 0 })
    const asOf = new Date().toISOString()
    for (let n = 1; n <= LONG_HISTORY; n++)
      await (n % 2 ? writer : member).post('repo.putRecord', { ...key, record: { n: n % 2 } })
    await member.put({ n: 2 })
    await allow(newcomer)
    return async () => {
      await atOnce(20, () => newcomer.get('repo.listVersions', key))
      await atOnce(20, () => mayBeRefused(newcomer.get('repo.getRecord', { ...key, asOf })))
      return atOnce(20, () => mayBeRefused(newcomer.post('repo.restoreVersion', { ...key, cid })))
    }
  },
  'describeRepo of 10,000 collections': async (member) => {
    const writes = times(10_000, (i) => ({ collection: `com.example.c${i}`, record: {} }))
    while (writes.length > 0) await member.apply('create', writes.splice(0, 200))
    return () => atOnce(4, () => member.get('repo.describeRepo'))
  },

  'A patch of 7,000 paths, each 60 deep': withRecords(1, {}, (member) =>
    mayBeRefused(
      member.inNotes('repo.patchRecord', {
        rkey: keyAt(0),
        patch: { set: fieldsOf(7000, '.a'.repeat(59)) },
      }),
    ),
  ),
  'A patch of 840 paths, each 60 deep': withRecords(1, {}, (member) =>
    member.inNotes('repo.patchRecord', {
      rkey: keyAt(0),
      patch: { set: fieldsOf(840, '.a'.repeat(59)) },
    }),
  ),
  'A push of 30 increments beside 99,000 indexed tags': withRecords(
    1,
    TAGS,
    (member) =>
      member.push(
        'patch',
        times(30, () => increment),
      ),
    ['tags'],
  ),
  'A push of 25 patches to 80,000 fields': withRecords(1, FIELDS, (member) =>
    member.push(
      'patch',
      times(25, () => increment),
    ),
  ),
  'applyWrites of 20 patches to records of 80,000 fields': withRecords(20, FIELDS, (member) =>
    mayBeRefused(
      member.apply(
        'patch',
        times(20, (i) => ({ ...increment, rkey: keyAt(i) })),
      ),
    ),
  ),
  'applyWrites of 200 records with 650 indexed words each': withRecords(
    0,
    {},
    (member) =>
      member.apply(
        'create',
        times(200, (i) => ({ record: { text: wordsOf(650, i * 650) } })),
      ),
    ['*'],
  ),
  'applyWrites of 30 indexed records with 10,000 Han characters each': withRecords(
    0,
    {},
    (member) => {
      const character = () => String.fromCharCode(0x4e00 + Math.floor(Math.random() * 20_000))
      return member.apply(
        'create',
        times(30, () => ({ record: { text: times(10_000, character).join('') } })),
      )
    },
    ['*'],
  ),
  'applyWrites that deletes 40 indexed records of 99,000 tags': withRecords(
    40,
    TAGS,
    (member) =>
      mayBeRefused(
        member.apply(
          'delete',
          times(40, (i) => ({ rkey: keyAt(i) })),
        ),
      ),
    ['tags'],
  ),
  '6 puts of 80,000 fields at once': atFirst((member) =>
    atOnce(6, (i) => member.put(FIELDS, keyAt(i))),
  ),
  'A put of 8,000 lists, each 60 deep': atFirst((member) =>
    mayBeRefused(member.put(deepLists(8000))),
  ),
  'A put of 1,990 such lists': atFirst((member) => member.put(deepLists(1990))),
  '20 pushes of 500 creates at once': atFirst((member) =>
    atOnce(20, (queue) =>
      member.push(
        'create',
        times(500, (i) => ({ rkey: keyAt(500 * queue + i), record: { i } })),
        `queue${queue}`,
      ),
    ),
  ),
  'applyWrites that deletes 20 MB, with versions on': async (member) => {
    await member.inNotes('repo.configureCollection', { keepVersions: 5 })
    await member.fill(20, () => ({ text: 'a'.repeat(990_000) }))
    return () =>
      member.apply(
        'delete',
        times(20, (i) => ({ rkey: keyAt(i) })),
      )
  },
  'applyWrites with 5,000 grantees': atFirst((member) =>
    member
      .apply(
        'create',
        times(50, () => ({ record: {}, grantees: didsOf(100).map(toDid) })),
      )
      .then(() => {}),
  ),
  'An invalid record with a URI of 900 kB': atFirst((member) =>
    mayBeRefused(
      member.inNotes('repo.createRecord', {
        validate: true,
        record: { uri: `habitat://${'a'.repeat(900_000)} ` },
      }),
    ),
  ),

  '500 members added to a clique that is in 500 others': async (member) => {
    const inner = await member.newClique([])
    for (let i = 0; i < 500; i++) await member.newClique([inner])
    return () => mayBeRefused(member.change('clique.addMembers', inner, didsOf(500)))
  },
  '38 members added to such a clique and removed, with 1,000 invites': async (member) => {
    const inner = await member.newClique([])
    for (let i = 0; i < 500; i++) {
      const clique = await member.newClique([inner])
      await atOnce(2, () => member.post('clique.createInvite', { clique: { clique } }))
    }
    return async () => {
      for (const method of ['clique.addMembers', 'clique.removeMembers'])
        await member.change(method, inner, didsOf(38))
    }
  },
  '1,000 members added and removed, 5 times': async (member) => {
    const clique = await member.newClique([])
    return async () => {
      for (let round = 0; round < 5; round++)
        for (const method of ['clique.addMembers', 'clique.removeMembers'])
          await member.change(method, clique, didsOf(1000))
    }
  },

  'Building an index over records of 99,000 tags': withRecords(10, TAGS, (member) =>
    member.index(['tags']),
  ),
  'An export and import of records of 80,000 fields': withRecords(
    6,
    FIELDS,
    async ({ host, who }) => {
      const body = await host.bytes(who, 'repo.exportRepo')
      await host.call(who, 'repo.importRepo', { body, type: 'application/vnd.ipld.car' })
    },
  ),
  'Deleting a clique with 20,000 grants': async (member) => {
    const clique = await member.newClique(didsOf(1000))
    await member.seed(20_000, clique)
    return () => member.post('clique.deleteClique', { clique: { clique } })
  },
  'Deleting a clique with its 10,000 records': async (member) => {
    const { clique } = await member.post('clique.createClique', { collections: [NOTES] })
    const writes = times(200, () => ({ record: {}, grantees: [toClique(clique)] }))
    for (let i = 0; i < 50; i++) await member.apply('create', writes)
    return () => member.post('clique.deleteClique', { clique: { clique }, records: true })
  },
  'The sweep of a large account': async (member) => {
    await member.seed(LARGE_ACCOUNT)
    return () => member.host.command('sweep')
  },
  'Erasing a large account': async (member) => {
    await member.seed(LARGE_ACCOUNT)
    const admin = { authorization: `Basic ${btoa('admin:bench')}` }
    return async () => {
      await member.host.call(admin, 'com.atproto.admin.deleteAccount', {
        body: { did: member.did },
      })
      await member.host.command('sweep')
    }
  },
}
