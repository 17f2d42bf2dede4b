import { Device } from './devices.js'
import { newCollection } from './helpers.js'

/** A clique that is open for two new collections, with each `[account, role]` in it. */
export async function newTrip(owner, ...members) {
  const collections = [newCollection(), newCollection()]
  const another = async (by = owner, who = members) => {
    const clique = await by.pear.createClique({ name: 'Trip', collections })
    for (const [{ did }, role] of who) await by.pear.addMembers(clique, [did], role)
    return clique
  }
  const clique = await another()
  const all = async (collection, who = owner) =>
    Array.fromAsync(who.pear.records({ collection, subjects: [who.did] }))
  return {
    clique,
    collections,
    another,
    /** The values in the owner's store, for each collection. */
    stored: (who?) =>
      Promise.all(collections.map(async (one) => (await all(one, who)).map(({ value }) => value))),

    /** A tab with a replica of each collection, in step with the host. */
    async open(who, options = {}, replicaOptions = {}) {
      const device = who instanceof Device ? who : new Device(who, who.agent, options)
      const pear = device.newClient({ store: device.newStore() })
      const [expenses, messages] = collections.map((one) => pear.replica(one, replicaOptions))
      for (const replica of [expenses, messages])
        replica.onRejected((rejection) => device.rejected.push(rejection))
      if (!device.isOffline) await pear.getClique(clique).then(() => pear.sync())
      return { device, pear, expenses, messages }
    },
  }
}

/** The test's usual transaction. It gives the expense's URI. */
export const pay = ({ pear, expenses, messages }, clique, expense = { cents: 1250 }) =>
  pear.transact((tx) => {
    const uri = tx.create(expenses, expense, { clique })
    tx.create(messages, { text: 'Paid', about: uri }, { clique })
    return uri
  })
