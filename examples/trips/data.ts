import type { l } from '@atproto/lex-schema'
import {
  PearClient,
  type ReplicaRecord,
  type Session,
  type Writable,
  cliqueOwner,
  indexedDbStore,
} from 'pear-client'
import { network } from '../shared/session.ts'
import { Bookmark, Expense, Message, Note, SHARED, Stop } from './schema.ts'

export type Trips = ReturnType<typeof openTrips>
export type ExpenseValue = l.Infer<typeof Expense>
export type StopRecord = ReplicaRecord<l.Infer<typeof Stop>>

/** A trip is a group: a clique with a home to itself. All in it are records in that clique. */
export function openTrips(session: Session) {
  const pear = new PearClient(session, { ...network, store: indexedDbStore('trips') })
  const [expenses, messages, stops, notes] = [
    pear.replica(Expense),
    pear.replica(Message),
    pear.replica(Stop),
    pear.replica(Note),
  ]
  const bookmarks = pear.replica(Bookmark, { subjects: [pear.did] })

  // Two devices may each have made one offline. The furthest counts.
  const bookmarkOf = (trip: string) =>
    bookmarks.list({ where: { trip }, sort: '-upTo', limit: 1 })[0]
  const stopsOf = (trip: string) => stops.list({ where: { $clique: trip }, sort: 'position' })
  const unreadIn = (trip: string) =>
    messages.list({
      where: {
        $clique: trip,
        $createdBy: { ne: pear.did },
        $receivedAt: { gt: bookmarkOf(trip)?.value.upTo ?? '2000-01-01' },
      },
      sort: '-$receivedAt',
    })

  return {
    pear,
    expenses,
    messages,
    stops,
    notes,
    bookmarks,
    stopsOf,
    unreadIn,

    // These work offline.
    addExpense: (trip: string, expense: Writable<ExpenseValue>, announcement: string) =>
      pear.transact((tx) => {
        tx.create(expenses, expense, { clique: trip })
        tx.create(messages, { text: announcement }, { clique: trip })
      }),
    /** Refused if someone else has changed it unseen, since half of each would be a wrong sum. */
    changeExpense: (uri: string, expense: Writable<ExpenseValue>) => expenses.put(uri, expense),
    say: (trip: string, text: string) => messages.create({ text }, { clique: trip }),
    async markRead(trip: string) {
      const upTo = unreadIn(trip)[0]?.receivedAt as l.DatetimeString | undefined
      const bookmark = bookmarkOf(trip)
      if (upTo)
        await (bookmark
          ? bookmarks.patch(bookmark.uri, { set: { upTo } })
          : bookmarks.create({ trip, upTo }))
    },
    addStop: (trip: string, title: string) =>
      stops.create(
        { title, position: (stopsOf(trip).at(-1)?.value.position ?? -1) + 1 },
        { clique: trip },
      ),
    /** Gives each stop its place in `order`, all at once. */
    reorder: (order: StopRecord[]) =>
      pear.transact((tx) => {
        for (const [position, { uri, value }] of order.entries())
          if (value.position !== position) tx.patch(stops, uri, { set: { position } })
      }),
    renameStop: (uri: string, title: string) =>
      stops.patch(uri, { set: { title } }, { ifUnchanged: true }),
    addNote: (trip: string, title: string) => notes.create({ title }, { clique: trip }),

    // These decide who has access, so they ask the host.
    start: (name: string) => pear.createGroup({ name, collections: SHARED }),
    async handOver(trip: string, did: string) {
      // A manager can remove anyone of a lower role, even a steward.
      await pear.addMembers(trip, [did, pear.did], 'manager')
      await pear.setStewards(cliqueOwner(trip), [did])
    },
    destroy: (trip: string) => pear.deleteHome(cliqueOwner(trip)),
  }
}
