// Text without case and accents. Hosts, indexes and devices must agree on it, whatever their runtimes' Unicode
// version or locale. So it asks the runtime only about characters of Unicode 13, whose answers no longer change.

const SETTLED =
  /[A-Z\xa0-\u1c88\u1c90-\u2c2e\u2c30-\u303f\u3100-\u33ff\ua640-\ua7bf\ua7c2-\ua7ca\ua7f5-\ua7ff\uab30-\uabbf\uac00-\ud7a3\uf900-\uffef\u{10400}-\u{104ff}\u{1d400}-\u{1d7ff}\u{1e900}-\u{1e943}]/u

/** Emoji and signs such as ™, which would otherwise turn into letters or punctuation. */
const KEPT = /[\u203c\u2049\u2120\u2122\u2139\u24c2\u3297\u3299]/

/** Accents, the vowel marks of Hebrew and Arabic, the nukta, invisible marks, and the tones and variants of emoji. */
const IGNORED = new RegExp(
  `[${[
    '\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff\u20d0-\u20e2\ufe20-\ufe2f',
    '\u0591-\u05bd\u05bf\u05c1\u05c2\u05c4\u05c5\u05c7',
    '\u0610-\u061a\u0640\u064b-\u065f\u0670\u06d6-\u06ed',
    '\u093c\u09bc\u0a3c',
    '\xad\u061c\u200d-\u200f\u202a-\u202e\u2060-\u2069\ufeff',
    '\ufe00-\ufe0f\u{1f3fb}-\u{1f3ff}\u{e0000}-\u{e01ef}',
  ].join('')}]`,
  'gu',
)

/** Letters that people type as others, though Unicode does not take them apart. */
const ALIKE: Record<string, string> = {
  æ: 'ae',
  œ: 'oe',
  þ: 'th',
  ø: 'o',
  ł: 'l',
  đ: 'd',
  ð: 'd',
  ħ: 'h',
  ٱ: 'ا',
  ى: 'ي',
  ی: 'ي',
  ک: 'ك',
  ة: 'ه',
  ך: 'כ',
  ם: 'מ',
  ן: 'נ',
  ף: 'פ',
  ץ: 'צ',
  ʻ: "'",
  ʼ: "'",
}

/** Where the digits start in Arabic, Persian, Devanagari, Bengali and Thai. */
const ZEROS = [0x660, 0x6f0, 0x966, 0x9e6, 0xe50]

const known = new Map<string, string>()

export function folded(text: string): string {
  return withMarksSettled(foldedApart(text))
}

/** One character at a time, so a text can be cut anywhere. Normalizing a long run of marks would take quadratic time. */
export function foldedApart(text: string): string {
  if (!/[^ -~\t\n\r]/.test(text)) return text.toLowerCase()
  return text.replace(/[A-Z\xa0-\u{10ffff}]/gu, (one) => known.get(one) ?? foldedCharacter(one))
}

/** A sound mark makes another kana, and is no accent. A Thai tone mark is typed on either side of the ring of ำ. */
export function withMarksSettled(text: string): string {
  return text
    .replace(/[\u3041-\u30fe][\u3099\u309a]/g, (pair) => pair.normalize('NFC'))
    .replace(/\u0e4d([\u0e48-\u0e4b])/g, '$1\u0e4d')
}

function foldedCharacter(character: string): string {
  if (!SETTLED.test(character) || KEPT.test(character))
    return asTyped(character.replace(IGNORED, ''))
  // By way of capitals, so that ß is ss and a final sigma is a sigma.
  const parts = Array.from(
    character.normalize('NFKD').replace(IGNORED, '').toLowerCase().toUpperCase(),
  )
  const plain = parts.map((part) => asTyped(part.toLowerCase())).join('')
  known.set(character, plain)
  return plain
}

function asTyped(character: string): string {
  const code = character.charCodeAt(0)
  // Japanese is typed in hiragana, and turned into katakana afterwards.
  if (code >= 0x30a1 && code <= 0x30f6) return String.fromCharCode(code - 0x60)
  const zero = ZEROS.find((one) => code >= one && code <= one + 9)
  return zero ? String(code - zero) : (ALIKE[character] ?? character)
}
