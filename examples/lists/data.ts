import { l } from '@atproto/lex-schema'
import {
  indexedDbStore,
  LocalFirstClient,
  type ReplicaRecord,
  type Role,
  type Session,
  splitRecordUri,
} from 'pear-client'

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
  const pear = new LocalFirstClient(session)
  const items = pear.replica(Item, { store: indexedDbStore('lists') })

  async function change(
    { uri, value }: ItemRecord,
    field: 'done' | 'text',
    to: unknown,
  ): Promise<Undo> {
    await items.patch(uri, { set: { [field]: to } })
    return () => items.patch(uri, { set: { [field]: value[field] } })
  }

  return {
    pear,
    items,

    // These work offline.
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

    // These decide who has access, so they ask the host.
    createList: (name: string) => pear.createClique({ name, collections: [Item.$type] }),
    async invite(list: string, role: Role) {
      const { invite } = await pear.createInvite(list, { role })
      return `${location.origin}/#join/${invite}`
    },
    join: async (invite: string) => (await pear.acceptInvite(invite)).clique,
    setRole: (list: string, did: string, role: Role) => pear.addMembers(list, [did], role),
    removeMember: (list: string, did: string) => pear.removeMembers(list, [did]),
    leave: (list: string) => pear.leaveClique(list),
    async deleteList(list: string) {
      await pear.deleteClique(list)
      for (const item of items.list()) if (item.clique === list) await items.delete(item.uri)
    },

    async signOut() {
      items.stop()
      indexedDB.deleteDatabase('lists')
      await session.signOut()
    },
  }
}
