import type { l } from '@atproto/lex-schema'
import {
  PearClient,
  type ReplicaRecord,
  type Session,
  type Writable,
  cliqueOwner,
  indexedDbStore,
  keyFor,
} from 'pear-client'
import { network } from '../shared/session.ts'
import type { Debt } from './money.ts'
import { between } from './order.ts'
import { Bookmark, Expense, Message, Note, SHARED, Stop } from './schema.ts'

export type Trips = ReturnType<typeof openTrips>
export type ExpenseValue = l.Infer<typeof Expense>
type NewExpense = Writable<ExpenseValue>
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
  // A refused bookmark loses nothing, and the same one is not tried twice.
  bookmarks.onRejected(() => undefined)
  let lastStep = ''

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
  const addExpense = (clique: string, expense: NewExpense, text: string, rkey?: string) =>
    pear.transact((tx) => {
      tx.create(expenses, expense, { clique, rkey })
      tx.create(messages, { text, isByApp: true }, { clique })
    })

  return {
    pear,
    expenses,
    messages,
    stops,
    notes,
    bookmarks,
    unreadIn,

    // These work offline.
    addExpense,
    /** Payer and payee may both note it. They come to the same key, so it counts once. */
    settle(trip: string, { from, to, cents }: Debt, announcement: string) {
      const keyOf = (n: number) => keyFor(`${trip} ${from} ${to} ${n}`)
      const all = expenses.list({ where: { $clique: trip } })
      const taken = new Set(all.map(({ uri }) => uri.split('/').at(-1)))
      let n = 0
      while (taken.has(keyOf(n))) n++
      const payment = { title: 'Paid back', cents, paidBy: from, sharedBy: [to], isPayment: true }
      return addExpense(trip, payment, announcement, keyOf(n))
    },
    /** Refused if someone else has changed it unseen, since half of each would be a wrong sum. */
    changeExpense: (uri: string, expense: NewExpense) => expenses.put(uri, expense),
    /** A payment stays, at zero, so that no device takes its key for a later one. */
    removeExpense: (uri: string) =>
      expenses.get(uri)?.value.isPayment
        ? expenses.patch(uri, { set: { cents: 0 } }, { ifUnchanged: true })
        : expenses.delete(uri, { ifUnchanged: true }),
    say: (trip: string, text: string) => messages.create({ text }, { clique: trip }),
    async markRead(trip: string) {
      const upTo = unreadIn(trip)[0]?.receivedAt as l.DatetimeString | undefined
      const bookmark = bookmarkOf(trip)
      const step = `${trip} ${bookmark?.value.upTo} ${upTo}`
      if (!upTo || step === lastStep) return
      lastStep = step
      if (bookmark) await bookmarks.patch(bookmark.uri, { set: { upTo } }, { ifUnchanged: true })
      else await bookmarks.create({ trip, upTo })
    },
    addStop: (trip: string, title: string) =>
      stops.create(
        { title, position: between(stopsOf(trip).at(-1)?.value.position) },
        { clique: trip },
      ),
    moveStop: (uri: string, before?: StopRecord, after?: StopRecord) =>
      stops.patch(uri, {
        set: { position: between(before?.value.position, after?.value.position) },
      }),
    renameStop: (uri: string, title: string) =>
      stops.patch(uri, { set: { title } }, { ifUnchanged: true }),
    addNote: (trip: string, title: string) => notes.create({ title }, { clique: trip }),

    // These decide who has access, so they ask the host.
    start: (name: string) => pear.createGroup({ name, collections: SHARED }),
    destroy: (trip: string) => pear.deleteHome(cliqueOwner(trip)),
  }
}
