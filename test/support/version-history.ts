import { TID } from '@atproto/common-web'
import { isValidTid } from '@atproto/syntax'
import { expect } from 'vitest'
import { post } from './helpers.js'
import { TeamHistory } from './team-history.js'

const STEPS =
  'team team team team add add change change push push erase erase restore restore restore'.split(
    ' ',
  )
const MOST_STEPS_IN_A_ROW = 3

/** A `beforeWrite` for the hosts of a `VersionHistory`. It remembers what it has allowed. */
export function reviewer() {
  const allowed = new Set()
  function beforeWrite({ uri, value }) {
    if (value?.spam || value?.streak > MOST_STEPS_IN_A_ROW) return 'Refused'
    allowed.add(`${uri} ${value?.n} ${value?.streak}`)
  }
  return {
    hooks: { beforeWrite },
    hasAllowed: (uri, { n, streak }) => allowed.has(`${uri} ${n} ${streak}`),
  }
}

/** A `TeamHistory` with versions on, in which members also push, restore and reuse keys under a hook. */
export class VersionHistory extends TeamHistory {
  /** For each record, every value that it has had, by CID. */
  values = new Map()
  /** For each deleted record that has versions: `{ clique, by }`. */
  deletions = new Map()
  /** `<did> <uri> <cid>` for each value that someone could read while it was the record's. */
  shown = new Set()
  count = 1000

  async start() {
    const { collection, model } = this
    // Any change of a clique's entry takes a deleted record out of that clique.
    const { add, remove } = model
    model.add = (entry) => (entry.rkey && this.detach(entry), add.call(model, entry))
    model.remove = (entry) => (
      entry.effect === 'allow' && this.detach(entry),
      remove.call(model, entry)
    )
    for (const owner of this.owners)
      await owner.pear.configureCollection({ collection, keepVersions: 2 })
  }

  async step() {
    const { pick, chance } = this.random
    const [kind, owner] = [pick(STEPS), pick(this.owners)]
    if (kind === 'team' || !this.ownClique(owner)[0]) return super.step()
    await this[kind](owner, chance(0.25) ? owner : pick(this.readers))
    this.noteReadable()
  }

  // The base's steps on records, by this one's rules.
  put = (owner) => this.add(owner, owner)
  delete = (owner) => this.erase(owner, owner)
  create = (owner, actor) => this.add(owner, actor)
  edit = (owner, actor) => this.change(owner, actor)
  expiring = (owner) => this.grant(owner)

  /** In place of a takedown, the owner's one way to lose values. */
  async takedown(owner) {
    const uri = this.someUri(owner, this.values)
    if (!uri) return
    await owner.pear.purgeVersions(uri)
    this.deletions.delete(uri)
  }

  noteReadable() {
    super.noteReadable()
    const owners = this.owners.map(({ did }) => did)
    for (const { did } of this.readers)
      for (const { uri, cid } of this.model.visible(did, owners))
        this.shown.add(`${did} ${uri} ${cid}`)
  }

  detach({ owner, rkey, grantee }) {
    for (const [uri, deletion] of this.deletions)
      if (deletion.clique === grantee && uri.includes(owner) && (!rkey || uri.endsWith(`/${rkey}`)))
        deletion.clique = undefined
  }

  someUri(owner, among) {
    return this.random.pick([...among.keys()].filter((uri) => uri.includes(owner.did)).slice(-4))
  }

  entriesAt(owner, rkey) {
    return this.model.entries.filter((entry) => entry.owner === owner.did && entry.rkey === rkey)
  }

  versionsOf(who, uri) {
    return Array.fromAsync(who.pear.versions(uri))
  }

  /** Runs a call, and expects that it has lost no value but the actor's own. */
  async attempt(kind, owner, actor, uri, call, expected) {
    const before = await this.versionsOf(owner, uri)
    const result = await this.expectOutcome(kind, call(), expected)
    const after = await this.versionsOf(owner, uri)
    const lost = before.filter(
      ({ at, by }) => by !== actor.did && !after.some((one) => one.at === at),
    )
    if (actor !== owner) expect(lost, `seed ${this.seed}, ${kind}`).toEqual([])
    return result
  }

  store(uri, fields) {
    const [, , owner, , rkey] = uri.split('/')
    const record = { ...this.model.records.get(uri), owner, rkey, ...fields }
    this.model.records.set(uri, record)
    this.values.set(uri, (this.values.get(uri) ?? new Map()).set(record.cid, record))
    this.deletions.delete(uri)
  }

  hasRoleAtVacancy(owner, actor, rkey, id, least) {
    const { model } = this
    if (!id) return model.role(actor.did, owner.did, rkey) >= least
    const isOpen = model.cliques.get(id)?.isOpen && !model.isDenied(actor.did, owner.did, rkey)
    return isOpen && model.roleIn(id, actor.did) >= least
  }

  async add(owner, actor) {
    const { model, random, collection } = this
    const [id, clique] = random.chance(0.8) ? this.ownClique(owner) : []
    const reused = random.chance(0.4) && this.someUri(owner, this.deletions)
    const fresh = random.chance(0.9)
      ? TID.fromTime(1.7e15 + this.count, 0).toString()
      : `self${this.count}`
    const uri = reused || `habitat://${owner.did}/${collection}/${fresh}`
    const rkey = uri.split('/').at(-1)
    const deletion = this.deletions.get(uri)
    const isFree =
      isValidTid(rkey) &&
      this.entriesAt(owner, rkey).length === 0 &&
      (!deletion || deletion.clique === id)
    const isAllowed =
      actor === owner || (isFree && this.hasRoleAtVacancy(owner, actor, rkey, id, 1))
    const n = this.count++
    const call = () => actor.pear.createRecord({ uri, record: { n }, clique: id })
    const made = await this.attempt(
      reused ? 'reuse' : 'create',
      owner,
      actor,
      uri,
      call,
      isAllowed ? 'ok' : 'Forbidden',
    )
    if (!made) return
    if (!reused) this.rkeys.push(rkey)
    if (id)
      model.add({
        owner: owner.did,
        rkey,
        grantee: id,
        effect: 'allow',
        role: clique.isOpen ? 2 : 0,
      })
    const authors = { createdBy: actor.did, updatedBy: actor.did }
    this.store(uri, {
      ...authors,
      cid: made.cid,
      n,
      streak: undefined,
      clique: clique?.isOpen && id,
    })
  }

  mayChange(actor, { owner, rkey, createdBy }) {
    return this.model.role(actor.did, owner, rkey) >= (createdBy === actor.did ? 1 : 2)
  }

  async change(owner, actor) {
    const uri = this.someUri(owner, this.model.records)
    if (!uri) return
    const record = this.model.records.get(uri)
    const { n, streak } = this.random.chance(0.3) ? record : { n: this.count++ }
    const call = () => actor.pear.putRecord({ uri, record: { n, streak } })
    const saved = await this.attempt(
      'put',
      owner,
      actor,
      uri,
      call,
      this.mayChange(actor, record) ? 'ok' : 'Forbidden',
    )
    if (saved && saved.cid !== record.cid)
      this.store(uri, { cid: saved.cid, n, streak, updatedBy: actor.did })
  }

  async push(owner, actor) {
    const uri = this.someUri(owner, this.model.records)
    if (!uri) return
    const record = this.model.records.get(uri)
    const isAllowed = this.mayChange(actor, record)
    const [writes, refused, stored] = [[], [], []]
    let { streak = 0 } = record
    for (let n = 1; n <= 4; n++) {
      const isSpam = this.random.chance(0.3)
      const patch = isSpam ? { set: { spam: true, streak: 0 } } : { increment: { streak: 1 } }
      writes.push({ n, action: 'patch', collection: this.collection, rkey: record.rkey, patch })
      if (isAllowed && !isSpam && streak < MOST_STEPS_IN_A_ROW) stored.push(++streak)
      else refused.push({ n, error: isAllowed ? 'RefusedByHost' : 'Forbidden' })
    }
    const body = { repo: owner.did, client: TID.nextStr(), writes }
    const headers = { 'atproto-proxy': `${owner.did}#atproto_pds` }
    const call = () => post(actor, 'sync.pushWrites', body, headers)
    const { json } = await this.attempt('push', owner, actor, uri, call, 'ok')
    expect(json, `seed ${this.seed}`).toMatchObject({ through: 4, refused })
    for (const { cid, value } of (await this.versionsOf(owner, uri))
      .slice(0, stored.length)
      .reverse()) {
      this.store(uri, { cid, streak: value.streak, updatedBy: actor.did })
      this.noteReadable()
    }
    expect(this.model.records.get(uri).streak ?? 0, `seed ${this.seed}`).toBe(streak)
  }

  async erase(owner, actor) {
    const { model } = this
    const uri = this.someUri(owner, model.records)
    if (!uri) return
    const record = model.records.get(uri)
    const expected = this.mayChange(actor, record) ? 'ok' : 'Forbidden'
    if (
      !(await this.attempt(
        'delete',
        owner,
        actor,
        uri,
        () => actor.pear.deleteRecord(uri),
        expected,
      ))
    )
      return
    const entries = this.entriesAt(owner, record.rkey)
    const clique =
      model.find(owner.did, record.rkey, record.clique)?.role === 2 ? record.clique : undefined
    this.deletions.set(uri, {
      clique,
      by: actor,
    })
    model.records.delete(uri)
    model.drop((entry) => entries.includes(entry) && entry.effect === 'allow')
  }

  /** What `actor` is shown of a record's versions. It has the present value, and none that they could never read. */
  async visibleVersions(owner, actor, uri) {
    const { model } = this
    const rkey = uri.split('/').at(-1)
    const wasInClique = model.roleIn(this.deletions.get(uri)?.clique, actor.did) >= 2
    const mayList =
      model.role(actor.did, owner.did, rkey) >= 2 ||
      (wasInClique && !model.isDenied(actor.did, owner.did, rkey))
    const versions = await this.expectOutcome(
      'versions',
      this.versionsOf(actor, uri),
      mayList ? 'ok' : 'Forbidden',
    )
    const cids = (versions || []).flatMap(({ cid }) => cid ?? [])
    expect(
      cids.filter((cid) => !this.shown.has(`${actor.did} ${uri} ${cid}`)),
      `seed ${this.seed}`,
    ).toEqual([])
    const present = model.records.get(uri)
    if (versions && present) expect(cids[0], `seed ${this.seed}`).toBe(present.cid)
    return cids
  }

  async restore(owner, actor) {
    const { model, random } = this
    const uri =
      (random.chance(0.7) && this.someUri(owner, this.deletions)) ||
      this.someUri(owner, model.records)
    const cid =
      uri && random.pick((await this.versionsOf(owner, uri)).flatMap((one) => one.cid ?? []))
    if (!cid) return
    const rkey = uri.split('/').at(-1)
    const deletion = this.deletions.get(uri)
    const inClique = random.chance(0.7)
    const id = inClique ? deletion?.clique : undefined
    const entries = this.entriesAt(owner, rkey)
    const isCliqueDenied = entries.some(
      ({ grantee, effect }) => grantee === id && effect === 'deny',
    )
    const mayRestore = !deletion
      ? model.role(actor.did, owner.did, rkey) >= 2
      : actor === owner ||
        (entries.every(({ effect }) => effect === 'deny') &&
          (isValidTid(rkey) || deletion.by !== owner) &&
          this.hasRoleAtVacancy(owner, actor, rkey, id, 2))
    const isVisible = (await this.visibleVersions(owner, actor, uri)).includes(cid)
    const present = model.records.get(uri)
    const from = present?.cid !== cid && this.values.get(uri).get(cid).clique
    const into = present ? present.clique : !isCliqueDenied && id
    const refusals = [
      !mayRestore && 'Forbidden',
      !isVisible && 'VersionNotFound',
      id && !model.cliques.has(id) && 'CliqueNotFound',
      from && into && from !== into && 'InvalidRequest',
    ]
    const expected = refusals.find(Boolean) ?? 'ok'
    const call = () => actor.pear.restoreVersion(uri, cid, { inClique })
    if (!(await this.attempt(deletion ? 'undelete' : 'restore', owner, actor, uri, call, expected)))
      return
    if (model.records.get(uri)?.cid === cid) return

    const { n, streak, createdBy } = this.values.get(uri).get(cid)
    const clique = isCliqueDenied ? undefined : id
    this.store(uri, {
      cid,
      n,
      streak,
      updatedBy: actor.did,
      createdBy,
      ...(deletion && { clique }),
    })
    if (clique) model.add({ owner: owner.did, rkey, grantee: clique, effect: 'allow', role: 2 })
  }

  async expectAllReviewed({ hasAllowed }) {
    for (const uri of this.values.keys()) {
      const owner = this.owners.find(({ did }) => uri.includes(did))
      const values = (await this.versionsOf(owner, uri)).flatMap(({ value }) => value ?? [])
      expect(
        values.filter((value) => !hasAllowed(uri, value)),
        `seed ${this.seed}`,
      ).toEqual([])
    }
  }
}
