// Turns each guard off and expects its test to fail. With --mutants, tries generated changes instead.
// Any other arguments pick cases by a part of their name.
import { spawnSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { GUARDS } from './guards.mjs'
import { mutants } from './mutants.mjs'

function guardCase([path, on, off, test, title]) {
  const file = `src/${path}`
  // Prettier may wrap a guard's text anywhere.
  const pattern = on
    .match(/\w+|\S/g)
    .map((token) => token.replace(/\W/, '\\$&'))
    .join('[\\s,]*')
  const found = new RegExp(pattern).exec(readFileSync(file, 'utf8'))
  if (!found) throw new Error(`${file} no longer has: ${on}`)
  return {
    name: `${file}: ${on}`,
    mutation: { file, start: found.index, end: found.index + found[0].length, text: off },
    runs: [[`/${test}.test.ts`, '-t', title]],
  }
}

function isNoticed({ mutation, runs }, mustBeByTest) {
  return runs.some((args) => {
    const env = { ...process.env, MUTATION: JSON.stringify(mutation), NO_COLOR: '1' }
    const { status, stdout } = spawnSync(
      'vitest',
      ['run', '--project', 'main', '--bail', '1', ...args],
      { env, encoding: 'utf8' },
    )
    // A guard's own test must fail. A file that does not load would prove nothing.
    return mustBeByTest ? /Tests +\d+ failed/.test(stdout) : status !== 0
  })
}

const isMutants = process.argv.includes('--mutants')
const picks = process.argv.slice(2).filter((argument) => argument !== '--mutants')
const cases = (isMutants ? mutants() : GUARDS.map(guardCase)).filter(
  ({ name }) => picks.length === 0 || picks.some((pick) => name.includes(pick)),
)
let missed = 0
for (const one of cases) {
  const isCaught = isNoticed(one, !isMutants)
  console.log(`${isCaught ? 'caught' : 'MISSED'}  ${one.name}`)
  if (!isCaught) missed++
}
console.log(`${cases.length - missed} of ${cases.length} caught`)
process.exitCode = missed > 0 ? 1 : 0
