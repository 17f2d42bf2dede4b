import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { ROOT } from './process.js'

/** The first code block of this language on a page of the docs, or under one of its headings. */
export const docBlock = (page, language, heading?) => docBlocks(page, language, heading)[0]

export function docBlocks(page, language, heading?) {
  const text = readFileSync(join(ROOT, 'docs', page), 'utf8')
  const part = heading ? sectionOf(text, heading) : text
  const blocks = part.matchAll(new RegExp(`\`\`\`${language}\\n([^]*?)\`\`\``, 'g'))
  return [...blocks].map(([, code]) => code)
}

/** With its subsections. */
function sectionOf(text, heading) {
  const headings = [...text.matchAll(/^(##+) (.*)$/gm)]
  const start = headings.find(([, , title]) => title === heading)
  if (!start) throw new Error(`The page has no heading "${heading}"`)
  const end = headings.find((one) => one.index > start.index && one[1].length <= start[1].length)
  return text.slice(start.index, end?.index)
}
