import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { ROOT } from './process.js'

/** The first code block of this language on a page of the docs. */
export const docBlock = (page, language) => docBlocks(page, language)[0]

export function docBlocks(page, language) {
  const text = readFileSync(join(ROOT, 'docs', page), 'utf8')
  const blocks = text.matchAll(new RegExp(`\`\`\`${language}\\n([^]*?)\`\`\``, 'g'))
  return [...blocks].map(([, code]) => code)
}
