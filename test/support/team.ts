import { newCollection } from './helpers.js'

/** A clique that is open for a new collection, with each `[account, role]` in it and one item by its owner. */
export async function newTeam(owner, ...members) {
  const collection = newCollection()
  const clique = await owner.pear.createClique({ name: 'Team', collections: [collection] })
  for (const [{ did }, role] of members) await owner.pear.addMembers(clique, [did], role)
  const add = (who, record = {}, more = {}) =>
    who.pear.createRecord({ clique, collection, record, ...more })
  const { uri } = await add(owner, { text: 'Milk' })
  return { collection, clique, uri, add }
}
