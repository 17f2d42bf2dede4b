// A guard is a piece of source that keeps something safe, with the test that fails without it.
import { globSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'

/**
 * @typedef {object} Guard
 * @property {string} name What it protects, in plain words. Unique.
 * @property {string} file Its source file.
 * @property {string} text Its text, which is in the file exactly once.
 * @property {string} off What replaces the text to turn the guard off.
 * @property {string} test The test file's name, with only as much of its path as makes it unique.
 * @property {string} title A part of the test's title as it is written, so with any `%s` or `$name`.
 * @property {string} [row] For `test.each`: a part of a value in the title, to run only those rows.
 * @property {boolean} [needsPostgres]
 */

const areas = globSync(join(import.meta.dirname, 'areas/*.mjs')).sort()
const modules = await Promise.all(areas.map((path) => import(pathToFileURL(path))))

/** @type {Guard[]} */
export const GUARDS = modules.flatMap((area) => area.default)

/** The edit that turns a guard off. Throws unless its text is in its file exactly once. */
export function mutationOf({ file, text, off }) {
  // Prettier may wrap the text anywhere, and add a comma where it does.
  const pattern = text
    .match(/\w+|\S/g)
    .map((token) => (/\w/.test(token) ? `\\b${token}\\b` : `\\${token}`))
    .join('[\\s,]*')
  const found = [...readFileSync(file, 'utf8').matchAll(new RegExp(pattern, 'g'))]
  if (found.length !== 1) throw new Error(`${file} has ${found.length} matches of: ${text}`)
  const [{ 0: match, index }] = found
  return { file, start: index, end: index + match.length, text: off }
}
