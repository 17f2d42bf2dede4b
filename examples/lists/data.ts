import { l } from '@atproto/lex-schema'
import {
  cliqueOwner,
  indexedDbStore,
  PearClient,
  type ReplicaRecord,
  type Role,
  type Session,
  splitRecordUri,
} from 'pear-client'
import { createGroup } from './groups.js'

/** Filled in by the bundler. */
declare const NETWORK: { homeHost: string; plcUrl: string }

export const Item = l.record(
  'tid',
  'com.example.list.item',
  l.object({
    text: l.string({ minLength: 1, maxLength: 2000 }),
    done: l.boolean(),
    photo: l.optional(l.blob({ accept: ['image/*'] })),
  }),
)

export type ItemRecord = ReplicaRecord<l.Infer<typeof Item>>
export type Undo = () => Promise<unknown>
export type Lists = ReturnType<typeof openLists>

/** A list is a clique, and its items are the records in that clique. */
export function openLists(session: Session) {
  const pear = new PearClient(session, {
    store: indexedDbStore('lists'),
    homeHost: NETWORK.homeHost,
    plcUrl: NETWORK.plcUrl,
  })
  const items = pear.replica(Item)

  async function change(
    { uri, value }: ItemRecord,
    field: 'done' | 'text',
    to: unknown,
  ): Promise<Undo> {
    await items.patch(uri, { set: { [field]: to } })
    return () => items.patch(uri, { set: { [field]: value[field] } })
  }

  /** For the list's owner: whether it has a home to itself, and so can be handed over. */
  const isGroup = async (list: string): Promise<boolean> =>
    cliqueOwner(list) !== pear.did && !(await pear.getHome(cliqueOwner(list))).isOwn

  return {
    pear,
    items,
    isGroup,

    // These work offline, except for making a group.
    add: (list: string, text: string, photo?: File) =>
      items.create({ text, done: false, photo }, { clique: list }),
    tick: (item: ItemRecord) => change(item, 'done', !item.value.done),
    edit: (item: ItemRecord, text: string) => change(item, 'text', text),
    async remove({ uri, value, clique }: ItemRecord): Promise<Undo> {
      // Once the item is gone, its photo is no longer the members' to read.
      const photo = value.photo && (await items.getBlob(uri, value.photo).catch(() => value.photo))
      await items.delete(uri)
      return () => items.create({ ...value, photo }, { clique, rkey: splitRecordUri(uri)?.rkey })
    },
    async createList(name: string, asGroup = false) {
      const details = { name, collections: [Item.$type] }
      return asGroup ? createGroup(pear, details) : pear.createClique(details)
    },

    // These decide who has access, so they ask the host.
    async handOver(list: string, did: string) {
      // A manager can remove anyone of a lower role, even a steward.
      await pear.addMembers(list, [did, pear.did], 'manager')
      await pear.setStewards(cliqueOwner(list), [did])
    },
    async invite(list: string, role: Role) {
      const { invite } = await pear.createInvite(list, { role })
      return `${location.origin}/#join/${invite}`
    },
    join: async (invite: string) => (await pear.acceptInvite(invite)).clique,
    setRole: (list: string, did: string, role: Role) => pear.addMembers(list, [did], role),
    removeMember: (list: string, did: string) => pear.removeMembers(list, [did]),
    leave: (list: string) => pear.leaveClique(list),
    async deleteList(list: string) {
      if (await isGroup(list)) return void (await pear.deleteHome(cliqueOwner(list)))
      await pear.deleteClique(list, { records: true })
    },

    async signOut() {
      await pear.clear()
      await session.signOut()
    },
  }
}
