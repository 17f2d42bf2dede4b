// What a search finds. Text is folded and cut into words, by fixed ranges that no runtime's Unicode data has a say in.
import { folded, foldedApart, withMarksSettled } from './folding.js'
import { isMap } from './json.js'

/** Scripts with no spaces: Thai, Lao, Myanmar, Khmer, the Tai scripts, Balinese, Javanese, kana, Han and Yi. */
const UNSPACED =
  '\u0e01-\u0e3a\u0e40-\u0e4e\u0e50-\u0e59\u0e80-\u0eff\u1000-\u1049\u1050-\u109f\u1780-\u17d3\u17e0-\u17e9\u1950-\u19df\u1a20-\u1a9f\u1b00-\u1b59\u3005-\u3007\u3041-\u309f\u30a1-\u30fa\u30fc-\u312f\u31f0-\u31ff\u3400-\ua4cf\ua980-\ua9c0\u{20000}-\u{3ffff}'
/** Emoji, currency signs and the like. Each is a word, as is a flag's pair. */
const SYMBOLS =
  '$\xa2-\xa5\xa9\xae\xb0\xb1\xd7\xf7\u0e3f\u203c\u2049\u20a0-\u2bff\u3030\u303d\u3297\u3299\u{1f000}-\u{1faff}'
const SEPARATORS =
  '\\0-/:-@\\[-`{-\xbf\u055a-\u055f\u0589\u058a\u05be\u05c0\u05c3\u05f3\u05f4\u060c\u061b-\u061f\u066a-\u066d\u06d4\u0700-\u070d\u0964\u0965\u0970\u0df4\u0e4f\u0e5a\u0e5b\u0f04-\u0f14\u104a-\u104f\u10fb\u1360-\u1368\u166e\u1680\u17d4-\u17da\u1800-\u180a\u1aa0-\u1aad\u1b5a-\u1b60\u2000-\u206f\u2e00-\u2e7f\u3000-\u3020\u30a0\u30fb\ua9c1-\ua9cd\ufd3e\ufd3f\ufff0-\uffff'
const WORD = `[\u{1f1e6}-\u{1f1ff}]{2}|[${SYMBOLS}]|[${UNSPACED}]+|[^${SEPARATORS}${SYMBOLS}${UNSPACED}]+`

const WORDS = new RegExp(WORD, 'gu')
const SOUGHT = new RegExp(`(${WORD})(\\*?)`, 'gu')
const IS_UNSPACED = new RegExp(`^[${UNSPACED}]`, 'u')
/** Writers of scripts without spaces put it where a line may break, and nobody types it into a search. */
const LINE_BREAK_HINT = new RegExp(`\u200b(?=[${UNSPACED}])`, 'gu')
/** What a host without the feature `finding` leaves out of a search, or reads as other words. */
const NEWLY_READ = new RegExp(`[${UNSPACED}${SYMBOLS}æœþðħ\u0590-\u06ff\ufb1d-\ufefc]`, 'iu')
const MOST_WORDS_BEFORE = 32
const STEP = 2000
/** The rest of a longer word is not looked for, since the work of `includes` can grow with the square of its length. */
const LONGEST_SOUGHT = 64

/** The Korean vowels, and the consonants that end a syllable, as the keys that make each. */
const [VOWELS, FINALS] = [
  'ㅏ ㅐ ㅑ ㅒ ㅓ ㅔ ㅕ ㅖ ㅗ ㅗㅏ ㅗㅐ ㅗㅣ ㅛ ㅜ ㅜㅓ ㅜㅔ ㅜㅣ ㅠ ㅡ ㅡㅣ ㅣ',
  'ㄱ ㄲ ㄱㅅ ㄴ ㄴㅈ ㄴㅎ ㄷ ㄹ ㄹㄱ ㄹㅁ ㄹㅂ ㄹㅅ ㄹㅌ ㄹㅍ ㄹㅎ ㅁ ㅂ ㅂㅅ ㅅ ㅆ ㅇ ㅈ ㅊ ㅋ ㅌ ㅍ ㅎ',
].map((keys) => keys.normalize('NFKD').split(' ')) as [string[], string[]]

export interface Sought {
  word: string
  /** How much of a record's word it must be. In a script with no spaces, a word is all up to the next separator. */
  extent: 'whole' | 'prefix' | 'part'
  /** The word, with a space wherever a record's word must end. */
  pattern: string
}

export function isUnspaced(word: string): boolean {
  return IS_UNSPACED.test(word)
}

export function parseSearch(search: string): Sought[] {
  const found = new Map<string, Sought>()
  for (const [all, whole = '', star] of searchable(search).matchAll(SOUGHT)) {
    const word = [...whole].slice(0, LONGEST_SOUGHT).join('')
    const extent = isUnspaced(word) ? 'part' : star || word !== whole ? 'prefix' : 'whole'
    const pattern = { part: word, prefix: ` ${word}`, whole: ` ${word} ` }[extent]
    found.set(all, { word, extent, pattern })
  }
  return [...found.values()]
}

export function isNewSearch(search: string): boolean {
  const sought = [...searchable(search).matchAll(SOUGHT)]
  const hasPrefix = sought.some(([, , star]) => star)
  return (
    hasPrefix ||
    new Set(sought.map(([all]) => all)).size > MOST_WORDS_BEFORE ||
    NEWLY_READ.test(search)
  )
}

/** Words in the form that `holds` takes. */
export function spaced(words: string[]): string {
  return ` ${words.join(' ')} `
}

export function holds(spacedWords: string, { pattern }: Sought): boolean {
  return spacedWords.includes(pattern)
}

/** All the strings of a value that a search looks at. */
export function textOf(value: unknown): string {
  const strings: string[] = []
  const add = (one: unknown): void => {
    if (typeof one === 'string') strings.push(one)
    else if (Array.isArray(one)) one.forEach(add)
    else if (isMap(one) && one.$type !== 'blob')
      for (const key of Object.keys(one)) if (key !== '$type') add(one[key])
  }
  add(value)
  return strings.join(' ')
}

export function wordsIn(value: unknown): string[] {
  return searchable(textOf(value)).match(WORDS) ?? []
}

/** The same words, in short steps between which a host can do other work. */
export function* wordSteps(text: string): Generator<string[]> {
  let plain = ''
  for (const piece of text.match(/.{1,2000}/gsu) ?? []) {
    plain += inKeystrokes(foldedApart(piece))
    yield []
  }
  plain = withMarksSettled(plain).replace(LINE_BREAK_HINT, '')
  const words: string[] = []
  for (const [word] of plain.matchAll(WORDS)) if (words.push(word) === STEP) yield words.splice(0)
  yield words
}

function searchable(text: string): string {
  return inKeystrokes(folded(text)).replace(LINE_BREAK_HINT, '')
}

/** So that a Korean word which is half typed is a prefix of the whole. A sort must not see this. */
function inKeystrokes(plain: string): string {
  return plain.replace(/[\u1161-\u1175\u11a8-\u11c2]/g, (jamo) => {
    const code = jamo.charCodeAt(0)
    return VOWELS[code - 0x1161] ?? FINALS[code - 0x11a8]!
  })
}
