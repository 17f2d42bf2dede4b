// The terms under which a record's words are indexed. A search finds its candidates by some of them, and checks each.
import { type Sought, isUnspaced, wordSteps } from '../../../protocol/search.js'
import { pacer } from '../../util/async.js'

/** A text may have `spareTerms` different terms, and `termsPerByte` more for its size. */
const TEXT = { longest: 100_000, mostTerms: 20_000, spareTerms: 400, termsPerByte: 0.7 }
/** A prefix of another length is looked up by the next shorter. */
const PREFIX_LENGTHS = [8, 5, 3, 2, 1]
const LONGEST_WORD = 40
const MOST_LOOKUPS = 12

/** Undefined if they are too many to index. */
export async function fewWordTerms(text: string): Promise<string[] | undefined> {
  if (text.length > TEXT.longest) return undefined
  const most = Math.min(
    TEXT.mostTerms,
    TEXT.spareTerms + Buffer.byteLength(text) * TEXT.termsPerByte,
  )
  const terms = new Set<string>()
  const pause = pacer()
  for (const words of wordSteps(text)) {
    for (const word of words) {
      // Folding can make one long word of a shorter text.
      if (word.length > TEXT.longest) return undefined
      for (const term of termsOf(word)) if (terms.add(term).size > most) return undefined
    }
    await pause()
  }
  return [...terms]
}

/** Every match has all of these. The longest come first, as they are likely to be the rarest. */
export function lookupsFor(sought: Sought[]): string[] {
  const terms = sought.flatMap(({ word, extent }) => {
    if (extent === 'whole') return shortened(word)
    if (extent === 'prefix') return prefixesOf(word)[0]!
    const characters = [...word]
    const length = Math.min(characters.length, longestGram(characters[0]!))
    return characters.slice(length - 1).map((_, at) => gramAt(characters, at, length))
  })
  return [...new Set(terms)].sort((a, b) => b.length - a.length).slice(0, MOST_LOOKUPS)
}

function* termsOf(word: string): Generator<string> {
  if (!isUnspaced(word)) return yield* [shortened(word), ...prefixesOf(word)]
  const characters = [...word]
  for (const [at, first] of characters.entries())
    for (let length = longestGram(first); length > 0; length--) yield gramAt(characters, at, length)
}

function prefixesOf(word: string): string[] {
  const characters = [...word.slice(0, 2 * PREFIX_LENGTHS[0]!)]
  return PREFIX_LENGTHS.filter((length) => length <= characters.length).map(
    (length) => `${characters.slice(0, length).join('')}*`,
  )
}

/** An alphabet such as Thai takes three letters to be as rare as two kana or Han characters. */
function longestGram(first: string): number {
  return first < '\u3000' ? 3 : 2
}

function gramAt(characters: string[], at: number, length: number): string {
  return characters.slice(at, at + Math.min(length, longestGram(characters[at]!))).join('')
}

function shortened(word: string): string {
  return word.slice(0, LONGEST_WORD).toWellFormed()
}
