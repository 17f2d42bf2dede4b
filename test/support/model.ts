// The access rule as the docs state it, written naively and sharing nothing with the server.
export class Model {
  records = new Map() // uri -> { owner, rkey, cid, blob }
  entries = [] // { owner, rkey, grantee, effect, expiresAt }
  cliques = new Map() // id -> { owner, members }
  hidden = new Set() // taken-down uris
  muted = new Set() // "<reader> <owner>"

  matches({ owner, grantee, expiresAt }, reader) {
    if (expiresAt !== undefined && expiresAt <= Date.now()) return false
    const members = this.cliques.get(grantee)?.members
    return grantee === reader || Boolean(members?.has(reader) && members.has(owner))
  }

  allows(reader, owner, rkey) {
    if (reader === owner) return true
    const matching = this.entries.filter(
      (entry) => entry.owner === owner && this.matches(entry, reader),
    )
    const onRecord = matching.filter((entry) => entry.rkey === rkey)
    const deciding = onRecord.length > 0 ? onRecord : matching.filter((entry) => entry.rkey === '')
    return deciding.length > 0 && deciding.every((entry) => entry.effect === 'allow')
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
        !(e.expiresAt <= Date.now()),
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
