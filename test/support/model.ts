// The access rule as the docs state it, written naively and sharing nothing with the server.
export class Model {
  clock = Date
  records = new Map() // uri -> { owner, rkey, cid, blob }
  entries = [] // { owner, rkey, grantee, effect, expiresAt }
  cliques = new Map() // id -> { owner, members }
  hidden = new Set() // taken-down uris
  muted = new Set() // "<reader> <owner>"

  /** From 0 for a reader to 3 for a manager, and -1 for someone who is not in it. */
  roleIn(id, did) {
    const clique = this.cliques.get(id)
    if (!clique) return -1
    if (clique.owner === did) return 3
    const inherited = [...(clique.nested ?? [])].map(([inner, role]) =>
      this.roleIn(inner, did) < 0 ? -1 : role,
    )
    return Math.max(clique.members.has(did) ? (clique.roles?.get(did) ?? 0) : -1, ...inherited)
  }

  matches({ owner, grantee, expiresAt }, reader) {
    if (expiresAt !== undefined && expiresAt <= this.clock.now()) return false
    return (
      [reader, 'anyone'].includes(grantee) ||
      (this.roleIn(grantee, reader) >= 0 && this.roleIn(grantee, owner) >= 0)
    )
  }

  deciding(reader, owner, rkey) {
    const matching = this.entries.filter(
      (entry) => entry.owner === owner && this.matches(entry, reader),
    )
    const onRecord = matching.filter((entry) => entry.rkey === rkey)
    return onRecord.length > 0 ? onRecord : matching.filter((entry) => entry.rkey === '')
  }

  isDenied(reader, owner, rkey) {
    return this.deciding(reader, owner, rkey).some((entry) => entry.effect === 'deny')
  }

  role(reader, owner, rkey) {
    if (reader === owner) return 3
    if (this.isDenied(reader, owner, rkey)) return -1
    const given = this.deciding(reader, owner, rkey).map(({ grantee, role = 0 }) =>
      this.cliques.has(grantee) ? Math.min(role, this.roleIn(grantee, reader)) : role,
    )
    return Math.max(-1, ...given)
  }

  allows(reader, owner, rkey) {
    return this.role(reader, owner, rkey) >= 0
  }

  visible(reader, owners) {
    return [...this.records]
      .map(([uri, record]) => ({ uri, ...record }))
      .filter(
        ({ uri, owner, rkey }) =>
          owners.includes(owner) && !this.hidden.has(uri) && this.allows(reader, owner, rkey),
      )
      .sort((a, b) => (a.rkey === b.rkey ? (a.owner < b.owner ? -1 : 1) : a.rkey > b.rkey ? -1 : 1))
  }

  find(owner, rkey, grantee) {
    return this.entries.find(
      (e) =>
        e.owner === owner &&
        e.rkey === rkey &&
        e.grantee === grantee &&
        !(e.expiresAt <= this.clock.now()),
    )
  }

  drop(isDropped) {
    this.entries = this.entries.filter((entry) => !isDropped(entry))
  }

  add(entry) {
    this.drop(
      (e) => e.owner === entry.owner && e.rkey === entry.rkey && e.grantee === entry.grantee,
    )
    this.entries.push(entry)
  }

  remove({ owner, rkey, grantee, effect }) {
    const isTheirs = (e) => e.owner === owner && e.grantee === grantee && e.effect === effect
    if (effect === 'allow' && rkey === '') this.drop(isTheirs)
    else if (effect === 'allow' && this.find(owner, '', grantee)?.effect === 'allow') {
      this.add({ owner, rkey, grantee, effect: 'deny' })
    } else this.drop((e) => isTheirs(e) && e.rkey === rkey)
  }
}
