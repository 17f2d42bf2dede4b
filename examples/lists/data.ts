import type { l } from '@atproto/lex-schema'
import {
  PearClient,
  type ReplicaRecord,
  type Session,
  cliqueOwner,
  indexedDbStore,
} from 'pear-client'
import { network } from '../shared/session.ts'
import { Plain } from '../shared/words.ts'
import { Item } from './schema.ts'

export type ItemRecord = ReplicaRecord<l.Infer<typeof Item>>
export type Undo = { label: string; run(): Promise<unknown> }
export type Lists = ReturnType<typeof openLists>

/** A list is a clique, and its items are the records in that clique. */
export function openLists(session: Session) {
  const pear = new PearClient(session, { ...network, store: indexedDbStore('lists') })
  const items = pear.replica(Item)

  function assertStill(uri: string, field: 'done' | 'text', value: unknown): void {
    if (items.get(uri)?.value[field] !== value) throw new Plain('Someone has changed it since.')
  }

  // Of two wordings, the later is refused, so that its author can be told. Two ticks agree.
  const set = (uri: string, field: 'done' | 'text', to: unknown): Promise<void> =>
    items.patch(uri, { set: { [field]: to } }, { ifUnchanged: field === 'text' })

  async function change(
    { uri, value }: ItemRecord,
    field: 'done' | 'text',
    to: unknown,
    verb: string,
  ): Promise<Undo> {
    await set(uri, field, to)
    const run = async () => (assertStill(uri, field, to), set(uri, field, value[field]))
    return { label: `${verb} “${value.text}”`, run }
  }

  const isGroup = async (list: string): Promise<boolean> =>
    cliqueOwner(list) !== pear.did && !(await pear.getHome(cliqueOwner(list))).isOwn

  return {
    pear,
    items,

    // These work offline, except for making a group.
    async add(list: string, text: string, photo?: Blob): Promise<Undo> {
      const uri = await items.create({ text, done: false, photo }, { clique: list })
      const run = async () => (
        assertStill(uri, 'text', text),
        items.delete(uri, { ifUnchanged: true })
      )
      return { label: `adding “${text}”`, run }
    },
    tick: (item: ItemRecord) =>
      change(item, 'done', !item.value.done, item.value.done ? 'unticking' : 'ticking'),
    edit: (uri: string, text: string) => change(items.get(uri)!, 'text', text, 'rewording'),
    async remove(item: ItemRecord): Promise<Undo> {
      await items.delete(item.uri, { ifUnchanged: true })
      return { label: `removing “${item.value.text}”`, run: () => items.undelete(item) }
    },
    createList(name: string, asGroup = false) {
      const details = { name, collections: [Item.$type] }
      return asGroup ? pear.createGroup(details) : pear.createClique(details)
    },

    // These are for a list's owner, and ask the host.
    isGroup,
    /** The host then keeps a deleted item, with its author and its photo. */
    allowUndo: (list: string) =>
      pear.configureCollection({
        repo: cliqueOwner(list),
        collection: Item.$type,
        keepVersions: 1,
      }),
    async destroy(list: string) {
      if (await isGroup(list)) await pear.deleteHome(cliqueOwner(list))
      else await pear.deleteClique(list, { records: true })
    },
  }
}
