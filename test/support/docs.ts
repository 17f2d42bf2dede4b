import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { ROOT } from './process.js'

/** The first code block of this language on a page of the docs. */
export function docBlock(page, language) {
  const text = readFileSync(join(ROOT, 'docs', page), 'utf8')
  return new RegExp(`\`\`\`${language}\\n([^]*?)\`\`\``).exec(text)[1]
}
