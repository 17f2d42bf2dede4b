import { TID } from '@atproto/common-web'
import { ROLES } from 'pear-pds/client'
import { expect } from 'vitest'
import { outcome } from './helpers.js'
import { History } from './history.js'

const STEPS =
  'plain plain plain plain roleGrant setRole setRole remove leave nest invite accept accept create create edit edit edit'.split(
    ' ',
  )

/** A history in which everyone, and not only the owners, tries to write and to change cliques. */
export class TeamHistory extends History {
  invites = []
  /** Each kind of step with each outcome that it has had. */
  outcomes = new Set()

  async step() {
    const { pick } = this.random
    const kind = pick(STEPS)
    if (kind === 'plain') return super.step()
    const owner = pick(this.owners)
    if (!this.ownClique(owner)[0] || this.model.cliques.size < 4) await this.clique(owner)
    else await this[kind](owner, pick(this.readers.filter((one) => one !== owner)))
    this.noteReadable()
  }

  async expectOutcome(kind, call, expected) {
    let result
    expect(
      await outcome(call.then((value) => (result = value))),
      `seed ${this.seed}, ${kind}`,
    ).toBe(expected)
    this.outcomes.add(`${kind} ${expected}`)
    return expected === 'ok' && (result ?? true)
  }

  async clique(owner) {
    const isOpen = this.random.chance(0.8)
    const id = await owner.pear.createClique({ collections: isOpen ? [this.collection] : [] })
    const clique = {
      owner: owner.did,
      members: new Set([owner.did]),
      roles: new Map(),
      nested: new Map(),
      isOpen,
    }
    this.model.cliques.set(id, clique)
    for (const { did } of this.readers.filter((one) => one !== owner && this.random.chance(0.6))) {
      clique.members.add(did)
      clique.roles.set(did, this.random.int(4))
      await owner.pear.addMembers(id, [did], ROLES[clique.roles.get(did)])
    }
  }

  member(owner) {
    return this.ownClique(owner)[0]
      ? this[this.random.pick(['setRole', 'remove'])](owner, owner)
      : this.clique(owner)
  }

  async roleGrant(owner) {
    const grantee = this.random.chance(0.15) ? 'anyone' : this.someGrantee(owner)
    const [rkey, role] = [
      this.random.chance(0.3) ? '' : this.someKey(),
      this.random.int(grantee === 'anyone' ? 2 : 3),
    ]
    await owner.pear.addPermission({
      collection: this.collection,
      rkey,
      grantees: [grantee],
      role: ROLES[role],
    })
    this.model.add({ owner: owner.did, rkey, grantee, effect: 'allow', role })
  }

  /** Runs a change of cliques in the model, with what follows for invites and denies. */
  async changing(actor, change) {
    const { model } = this
    const ownRole = (id, did) => {
      const { members, roles } = model.cliques.get(id)
      return members.has(did) ? (roles.get(did) ?? 0) : -1
    }
    const places = [...model.cliques.keys()].flatMap((id) =>
      this.readers.map(({ did }) => [id, did, model.roleIn(id, did), ownRole(id, did)]),
    )
    await change()
    for (const [id, did, before, ownBefore] of places) {
      if (
        !model.cliques.has(id) ||
        (model.roleIn(id, did) >= before && ownRole(id, did) >= ownBefore)
      )
        continue
      this.bar(id, did, actor)
      this.barFromNested(id, did, actor)
      if (model.roleIn(id, did) >= 0 || actor.did === model.cliques.get(id).owner) continue
      for (const deny of model.entries.filter(
        (e) => e.grantee === id && e.effect === 'deny' && !e.expiresAt,
      ))
        model.add({ ...deny, grantee: did })
    }
  }

  bar(id, did, actor) {
    for (const invite of this.invites.filter((one) => one.clique === id)) {
      if (invite.maker === did) invite.left = 0
      if (did !== actor.did && this.mayManage(actor, id, invite.role)) invite.barred.add(did)
    }
  }

  barFromNested(id, did, actor) {
    for (const invite of did === actor.did ? [] : this.invites) {
      const isNested = invite.clique !== id && this.reach(invite.clique).includes(id)
      if (isNested && this.mayManage(actor, id, invite.role)) invite.barred.add(did)
    }
  }

  deleteClique(owner) {
    return this.changing(owner, () => super.deleteClique(owner))
  }

  mayManage(actor, id, ...roles) {
    return (
      this.model.cliques.get(id).owner === actor.did ||
      (this.model.roleIn(id, actor.did) === 3 && !roles.includes(3))
    )
  }

  async setRole(owner, other) {
    const { random, model } = this
    const [id, clique] = this.ownClique(owner)
    const [actor, { did }, role] = [
      random.pick([owner, other]),
      random.pick(this.readers.filter((one) => one !== owner)),
      random.int(4),
    ]
    const expected = this.mayManage(actor, id, role, model.roleIn(id, did)) ? 'ok' : 'Forbidden'
    if (
      !(await this.expectOutcome(
        'setRole',
        actor.pear.addMembers(id, [did], ROLES[role]),
        expected,
      ))
    )
      return
    await this.changing(actor, () => clique.members.add(did) && clique.roles.set(did, role))
  }

  async remove(owner, other) {
    const [id, clique] = this.ownClique(owner)
    const [actor, { did }] = [
      this.random.pick([owner, other, other]),
      this.random.pick(this.readers.filter((one) => one !== owner)),
    ]
    const expected = this.mayManage(actor, id, this.model.roleIn(id, did)) ? 'ok' : 'Forbidden'
    if (!(await this.expectOutcome('remove', actor.pear.removeMembers(id, [did]), expected))) return
    if (actor === owner) this.barFromNested(id, did, actor)
    await this.changing(actor, () => clique.members.delete(did))
    this.bar(id, did, actor)
  }

  async leave(owner, actor) {
    const [id, clique] = this.ownClique(owner)
    const isInherited = [...clique.nested.keys()].some(
      (inner) => this.model.roleIn(inner, actor.did) >= 0,
    )
    const expected = isInherited
      ? 'InvalidRequest'
      : clique.members.has(actor.did)
        ? 'ok'
        : 'Forbidden'
    if (await this.expectOutcome('leave', actor.pear.leaveClique(id), expected))
      await this.changing(actor, () => clique.members.delete(actor.did))
  }

  async nest(owner) {
    const [[id, clique], [inner], role] = [
      this.ownClique(owner),
      this.ownClique(owner),
      this.random.int(4),
    ]
    if (clique.nested.has(inner) && this.random.chance(0.5)) {
      await owner.pear.removeMembers(id, [inner])
      return this.changing(owner, () => clique.nested.delete(inner))
    }
    const expected = this.reach(id).includes(inner) ? 'InvalidRequest' : 'ok'
    if (
      await this.expectOutcome('nest', owner.pear.addMembers(id, [inner], ROLES[role]), expected)
    ) {
      await this.changing(owner, () => clique.nested.set(inner, Math.min(role, 2)))
    }
  }

  async invite(owner, other) {
    const [clique] = this.ownClique(owner)
    const [actor, role, left] = [
      this.random.pick([owner, other]),
      this.random.int(4),
      1 + this.random.int(2),
    ]
    const call = actor.pear.createInvite(clique, { role: ROLES[role], maxUses: left })
    const made = await this.expectOutcome(
      'invite',
      call,
      this.mayManage(actor, clique, role) ? 'ok' : 'Forbidden',
    )
    if (made)
      this.invites.push({ ...made, clique, role, left, maker: actor.did, barred: new Set() })
  }

  async accept(_, actor) {
    const invite = this.random.pick(this.invites.slice(-4))
    if (!invite) return
    const clique = this.model.cliques.get(invite.clique)
    const isOpen = clique && invite.left > 0 && !invite.barred.has(actor.did)
    // A member gets the clique from any of its links, and nothing changes.
    const expected =
      isOpen || this.model.roleIn(invite.clique, actor.did) >= 0 ? 'ok' : 'InvalidInvite'
    await this.expectOutcome('accept', actor.pear.acceptInvite(invite.invite), expected)
    if (!isOpen) return
    if (
      clique.owner === actor.did ||
      (clique.members.has(actor.did) && clique.roles.get(actor.did) >= invite.role)
    )
      return
    invite.left--
    clique.members.add(actor.did)
    clique.roles.set(actor.did, invite.role)
  }

  async create(owner, actor) {
    const { model, random, collection } = this
    const [id, clique] = random.chance(0.7) ? this.ownClique(owner) : []
    const rkey = TID.fromTime(this.rkeys.length + 1.7e15, 0).toString()
    const mayInClique =
      id &&
      clique.isOpen &&
      model.roleIn(id, actor.did) >= 1 &&
      !model.isDenied(actor.did, owner.did, rkey)
    const expected = (id ? mayInClique : model.role(actor.did, owner.did, rkey) >= 1)
      ? 'ok'
      : 'Forbidden'
    const call = actor.pear.createRecord({
      repo: owner.did,
      collection,
      rkey,
      record: { n: 0 },
      clique: id,
    })
    const made = await this.expectOutcome('create', call, expected)
    if (!made) return
    this.rkeys.push(rkey)
    model.records.set(made.uri, {
      owner: owner.did,
      rkey,
      cid: made.cid,
      n: 0,
      createdBy: actor.did,
      updatedBy: actor.did,
    })
    if (id) model.add({ owner: owner.did, rkey, grantee: id, effect: 'allow', role: 2 })
  }

  async edit(owner, actor) {
    const { model, random } = this
    const [uri, record] =
      random.pick([...model.records].filter(([, one]) => one.owner === owner.did)) ?? []
    if (!uri) return
    const needed = record.createdBy === actor.did ? 1 : 2
    const expected =
      !model.hidden.has(uri) && model.role(actor.did, owner.did, record.rkey) >= needed
        ? 'ok'
        : 'Forbidden'
    const kind = random.pick(['patch', 'patch', 'put', 'delete'])
    const calls = {
      patch: () => actor.pear.patchRecord(uri, { increment: { n: 1 } }),
      put: () => actor.pear.putRecord({ uri, record: { n: 7 } }),
      delete: () => actor.pear.deleteRecord(uri),
    }
    const { cid } = await this.expectOutcome(kind, calls[kind](), expected)
    if (expected !== 'ok') return
    if (kind !== 'delete')
      return Object.assign(
        record,
        { cid, updatedBy: actor.did },
        kind === 'put' ? { n: 7, blob: undefined } : { n: record.n + 1 },
      )
    model.records.delete(uri)
    model.drop((e) => e.owner === owner.did && e.rkey === record.rkey && e.effect === 'allow')
  }

  async expectRolesAgree(reader) {
    const { model } = this
    for (const { uri, owner, rkey, n, createdBy, updatedBy } of model.visible(
      reader.did,
      this.owners.map(({ did }) => did),
    )) {
      const role = ROLES[model.role(reader.did, owner, rkey)]
      expect(await reader.pear.getRecord(uri), `seed ${this.seed}`).toMatchObject({
        value: { n },
        createdBy,
        updatedBy,
        role,
      })
    }
    for (const id of [...model.cliques.keys()].filter(
      (one) => model.roleIn(one, reader.did) >= 0,
    )) {
      const expected = this.readers.flatMap(({ did }) =>
        model.roleIn(id, did) < 0 ? [] : `${did} ${ROLES[model.roleIn(id, did)]}`,
      )
      // In a home's clique, the steward who made it stands in the owner's place.
      const { steward } = this.owners.find(({ did }) => did === model.cliques.get(id).owner)
      if (steward) expected.push(`${steward.did} manager`)
      const { members } = await reader.pear.getClique(id)
      expect(
        members.map(({ did, role }) => `${did} ${role}`),
        `seed ${this.seed}`,
      ).toEqual(expected.sort())
    }
  }
}
