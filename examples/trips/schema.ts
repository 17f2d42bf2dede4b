import { l } from '@atproto/lex-schema'
import { markerScopeFor } from 'pear-client'

const text = (maxLength: number) => l.string({ minLength: 1, maxLength })
const person = l.string({ format: 'did' })

export const Expense = l.record(
  'any',
  'com.example.trip.expense',
  l.object({
    title: text(200),
    cents: l.integer({ minimum: 0, maximum: 1e11 }),
    paidBy: person,
    sharedBy: l.array(person, { minLength: 1, maxLength: 100 }),
    isPayment: l.optional(l.boolean()),
    receipt: l.optional(l.blob({ accept: ['image/*'] })),
  }),
)
export const Message = l.record(
  'tid',
  'com.example.trip.message',
  l.object({ text: text(4000), isByApp: l.optional(l.boolean()) }),
)
export const Stop = l.record(
  'tid',
  'com.example.trip.stop',
  l.object({ title: text(200), position: text(200) }),
)
/** Its text is the record's document. */
export const Note = l.record('tid', 'com.example.trip.note', l.object({ title: text(200) }))
/** How far the user has read a trip's chat. Only their own devices see it. */
export const Bookmark = l.record(
  'tid',
  'com.example.trip.bookmark',
  l.object({ trip: l.string(), upTo: l.string({ format: 'datetime' }) }),
)

export const SHARED = [Expense.$type, Message.$type, Stop.$type, Note.$type]
export const SCOPE = markerScopeFor({ share: SHARED, write: [Bookmark.$type] })
