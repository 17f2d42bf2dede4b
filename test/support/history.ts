import { expect } from 'vitest'
import { admin, bytesOf, http, newCollection, outcome, seeded } from './helpers.js'
import { Model } from './model.js'

export { seeds } from './random.js'

const RKEYS = ['a_b', 'aXb', 'Key', 'key', '~z', '3k']

/** Makes seeded random changes to real hosts and to the model, and compares the two. */
export class History {
  model = new Model()
  collection = newCollection()
  blobs = []
  rkeys = [...RKEYS]
  everReadable = new Set()

  constructor(seed, owners, readers) {
    Object.assign(this, { seed, owners, readers, random: seeded(seed) })
    this.model.clock = this.clock = owners[0].host.networkClock
  }

  /** Replace it by `sleep` where time must really pass. */
  letPass = (ms) => this.clock.advance(ms)
  /** The call that makes an entry must arrive within it. */
  expiresInMs = 5000

  async step() {
    const { pick } = this.random
    const kinds = [
      'put',
      'put',
      'put',
      'delete',
      'grant',
      'grant',
      'grant',
      'revoke',
      'revoke',
      'member',
      'member',
      'rare',
    ]
    const kind = pick(kinds)
    await this[
      kind === 'rare' ? pick(['clique', 'clique', 'deleteClique', 'expiring', 'takedown']) : kind
    ](pick(this.owners))
    this.noteReadable()
  }

  noteReadable() {
    const owners = this.owners.map(({ did }) => did)
    for (const { did } of this.readers) {
      for (const { uri } of this.model.visible(did, owners)) this.everReadable.add(`${did} ${uri}`)
    }
  }

  someGrantee(owner, effect = 'allow') {
    const cliques = [...this.model.cliques]
      .filter(([, c]) => (effect === 'deny' ? c.owner === owner.did : c.members.has(owner.did)))
      .map(([id]) => id)
    const { chance, pick } = this.random
    return cliques.length > 0 && chance(0.6) ? pick(cliques) : pick(this.readers).did
  }

  someKey = () => (this.random.chance(0.25) ? '' : this.random.pick(this.rkeys))

  async put(owner, mayGrant = true) {
    const { collection, random } = this
    const rkey = random.pick(this.rkeys)
    const grantees = random.chance(0.4) && mayGrant ? [this.someGrantee(owner)] : []
    const blob = random.chance(0.3)
      ? await owner.pear.uploadBlob(bytesOf(`${collection} ${random.int(2)}`))
      : undefined
    const record = { n: random.int(1000), blob }
    const { uri, cid } = await owner.pear.putRecord({ collection, rkey, record, grantees })
    const isUpdate = this.model.records.has(uri)
    const author = (owner.steward ?? owner).did
    const createdBy = this.model.records.get(uri)?.createdBy ?? author
    this.model.records.set(uri, {
      owner: owner.did,
      rkey,
      cid,
      blob: blob?.ref.$link,
      n: record.n,
      createdBy,
      updatedBy: author,
    })
    if (blob && !this.blobs.some(([did, cid]) => did === owner.did && cid === blob.ref.$link)) {
      this.blobs.push([owner.did, blob.ref.$link])
    }
    for (const grantee of grantees) {
      const standing =
        this.model.find(owner.did, rkey, grantee) ?? this.model.find(owner.did, '', grantee)
      if (isUpdate && standing?.effect === 'allow') continue
      const clique = this.model.cliques.get(grantee)
      const role = !isUpdate && clique?.owner === owner.did && clique.isOpen ? 2 : 0
      this.model.add({ owner: owner.did, rkey, grantee, effect: 'allow', role })
    }
  }

  async delete(owner) {
    const rkey = this.random.pick(this.rkeys)
    await owner.pear.deleteRecord({ collection: this.collection, rkey })
    const uri = `habitat://${owner.did}/${this.collection}/${rkey}`
    this.model.hidden.delete(uri)
    if (this.model.records.delete(uri))
      this.model.drop((e) => e.owner === owner.did && e.rkey === rkey)
  }

  async grant(owner, expiresAt?) {
    const effect = this.random.chance(0.3) ? 'deny' : 'allow'
    const [rkey, grantee] = [this.someKey(), this.someGrantee(owner, effect)]
    const expiry = expiresAt && new Date(expiresAt).toISOString()
    await owner.pear.addPermission({
      collection: this.collection,
      rkey,
      grantees: [grantee],
      effect,
      expiresAt: expiry,
    })
    this.model.add({ owner: owner.did, rkey, grantee, effect, expiresAt })
  }

  /** Nothing is compared while the entry is about to expire, but replicas may poll in that time. */
  async expiring(owner) {
    const expiresAt = this.clock.now() + this.expiresInMs
    await this.grant(owner, expiresAt)
    this.noteReadable()
    await this.whileExpiring?.()
    await this.letPass(Math.max(0, expiresAt + 5 - this.clock.now()))
  }

  async revoke(owner) {
    const own = this.model.entries.filter((entry) => entry.owner === owner.did)
    if (own.length === 0) return
    const { grantee, effect, ...entry } = this.random.pick(own)
    const rkey = this.random.chance(0.7) ? entry.rkey : this.someKey()
    const isForeign = !grantee.startsWith('did:') && !grantee.includes(owner.did)
    const result = await outcome(
      owner.pear.removePermission({
        collection: this.collection,
        rkey,
        grantees: [grantee],
        effect,
      }),
    )
    // That would need a deny, which cannot name another's clique, or anyone.
    if (isForeign && rkey && result === 'InvalidRequest' && this.model.find(owner.did, '', grantee))
      return
    expect(result).toBe('ok')
    this.model.remove({ owner: owner.did, rkey, grantee, effect })
  }

  async clique(owner) {
    const members = this.readers.filter(() => this.random.chance(0.5)).map(({ did }) => did)
    this.model.cliques.set(await owner.pear.createClique({ members }), {
      owner: owner.did,
      members: new Set([owner.did, ...members]),
    })
  }

  ownClique(owner) {
    return (
      this.random.pick(
        [...this.model.cliques].filter(([, clique]) => clique.owner === owner.did),
      ) ?? []
    )
  }

  async member(owner) {
    const [id, clique] = this.ownClique(owner)
    if (!id) return this.clique(owner)
    const { did } = this.random.pick(this.readers.filter((reader) => reader !== owner))
    if (clique.members.delete(did)) return owner.pear.removeMembers(id, [did])
    clique.members.add(did)
    await owner.pear.addMembers(id, [did])
  }

  /** The clique, and all that it is nested in. */
  reach(id) {
    return [
      id,
      ...[...this.model.cliques].flatMap(([outer, { nested }]) =>
        nested?.has(id) ? this.reach(outer) : [],
      ),
    ]
  }

  async deleteClique(owner) {
    const [id] = this.ownClique(owner)
    if (!id) return
    const isDenied = this.reach(id).some((one) =>
      [...this.rkeys, ''].some((rkey) => this.model.find(owner.did, rkey, one)?.effect === 'deny'),
    )
    expect(await outcome(owner.pear.deleteClique(id))).toBe(isDenied ? 'CliqueInUse' : 'ok')
    if (isDenied) return
    this.model.cliques.delete(id)
    for (const { nested } of this.model.cliques.values()) nested?.delete(id)
    this.model.drop((entry) => entry.grantee === id)
  }

  async takedown(owner) {
    const uri = this.random.pick(
      [...this.model.records.keys()].filter((one) => one.includes(owner.did)),
    )
    if (!uri) return
    const applied = !this.model.hidden.delete(uri)
    if (applied) this.model.hidden.add(uri)
    const { status } = await http(owner.host, admin(owner.host), 'operator.setRecordTakedown', {
      body: { uri, applied },
    })
    expect(status).toBe(200)
  }

  expected(reader, owners = this.owners) {
    return this.model
      .visible(
        reader.did,
        owners.map(({ did }) => did),
      )
      .map(({ uri, cid }) => ({ uri, cid }))
  }

  async expectListsAgree(reader, params, owners = this.owners) {
    for (const [limit, reverse] of [
      [2, false],
      [2, true],
      [50, false],
    ]) {
      const records = await Array.fromAsync(
        reader.pear.records({ collection: this.collection, limit, reverse, ...params }),
      )
      const expected = this.expected(reader, owners)
      expect(
        records.map(({ uri, cid }) => ({ uri, cid })),
        `seed ${this.seed}`,
      ).toEqual(reverse ? expected.reverse() : expected)
    }
  }

  async expectReadsAgree(reader, owners = this.owners) {
    const { model, collection } = this
    for (const owner of owners) {
      const checks = this.rkeys.map(async (rkey) => {
        const uri = `habitat://${owner.did}/${collection}/${rkey}`
        const allowed = model.allows(reader.did, owner.did, rkey)
        const exists = model.records.has(uri) && !model.hidden.has(uri)
        const expected = !allowed ? 'Forbidden' : exists ? 'ok' : 'RecordNotFound'
        expect(await outcome(reader.pear.getRecord(uri)), `seed ${this.seed}, ${uri}`).toBe(
          expected,
        )
        expect(
          (await owner.pear.checkPermission({ did: reader.did, collection, rkey })).allowed,
        ).toBe(allowed)
      })
      await Promise.all(checks)
      for (const [, cid] of this.blobs.filter(([did]) => did === owner.did)) {
        const allowed =
          reader === owner ||
          model.visible(reader.did, [owner.did]).some(({ blob }) => blob === cid)
        expect(await outcome(reader.pear.getBlob(owner.did, cid)), `seed ${this.seed}`).toBe(
          allowed ? 'ok' : 'Forbidden',
        )
      }
    }
  }
}

/** A replica that moves only when it is told to, so that writes can fall between its pages. */
export class ManualReplica {
  held = new Map()
  log = []

  constructor(reader, params) {
    Object.assign(this, { reader, params })
  }

  async page(more = {}) {
    const page = await this.reader.pear.listChanges({
      ...this.params,
      ...more,
      cursor: this.cursor,
    })
    for (const { action, did, uri, cid } of page.changes) {
      if (action === 'put') this.held.set(uri, cid)
      else
        for (const key of this.held.keys())
          if (action === 'reset' ? key.includes(did) : key === uri) this.held.delete(key)
    }
    this.log.push(...page.changes)
    this.cursor = page.cursor
    return page
  }

  /** Resolves to the changes that it took, as `put a`, `remove b` or `reset`. */
  async catchUp() {
    const from = this.log.length
    while ((await this.page()).hasMore);
    return this.log
      .slice(from)
      .map(({ action, uri }) => (uri ? `${action} ${uri.split('/').at(-1)}` : action))
  }

  async expectToMatch(history, owners?) {
    await this.catchUp()
    const expected = new Map(
      history.expected(this.reader, owners).map(({ uri, cid }) => [uri, cid]),
    )
    expect(this.held, `seed ${history.seed}`).toEqual(expected)
    const neverReadable = this.log.filter(
      ({ uri }) => uri && !history.everReadable.has(`${this.reader.did} ${uri}`),
    )
    expect(neverReadable, `seed ${history.seed}`).toEqual([])
  }
}
