import { l } from '@atproto/lex-schema'
import { markerScopeFor } from 'pear-client'

export const Item = l.record(
  'tid',
  'com.example.list.item',
  l.object({
    text: l.string({ minLength: 1, maxLength: 2000 }),
    done: l.boolean(),
    photo: l.optional(l.blob({ accept: ['image/*'] })),
  }),
)

/** It lets the app use one private collection, on any PDS, and post nothing in public. */
export const SCOPE = markerScopeFor({ share: [Item.$type] })
