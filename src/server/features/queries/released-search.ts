// A host without the feature `finding` checks each record that it is sent by its own, narrower rule for words,
// and takes one that fails for a broken answer. So its accounts get only the records that pass that rule too.
import { pacer } from '../../util/async.js'

const WORD = /[\p{L}\p{N}][\p{L}\p{N}\p{M}]*/gu

export async function hasReleasedWords(text: string, search: string): Promise<boolean> {
  const missing = new Set(folded(search).match(WORD))
  const pause = pacer()
  let plain = ''
  // A letter stays with its marks. The two half-width sound marks turn into such marks.
  for (const piece of text.match(/.{1,2000}[\p{M}\uff9e\uff9f]*/gsu) ?? []) {
    plain += folded(piece)
    await pause()
  }
  let count = 0
  for (const [word] of plain.matchAll(WORD)) {
    missing.delete(word)
    if (++count % 2000 === 0) await pause()
  }
  return missing.size === 0
}

function folded(text: string): string {
  return (
    text
      // Normalizing sorts each run of marks, in quadratic time. As in UAX #15, U+034F ends a run after 30.
      .replace(/[\p{M}\uff9e\uff9f]{30}/gu, '$&\u034f')
      .normalize('NFKD')
      .toLowerCase()
      .toUpperCase()
      .replace(/[\u0300-\u036f]+/g, '')
      .replace(/[ØŁĐ]/g, (letter) => 'OLD'['ØŁĐ'.indexOf(letter)]!)
      .replace(/[\u3040-\u9fff]/g, ' $& ')
  )
}
