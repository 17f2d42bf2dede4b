// Turns each guard off and expects its test to fail. With --mutants, tries generated changes instead.
// Any other arguments pick cases by a part of their name.
import { execFile } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { promisify } from 'node:util'
import { GUARDS } from './guards.mjs'
import { mutants } from './mutants.mjs'

function guardCase([path, on, off, test, title, project]) {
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
    project,
  }
}

async function isNoticed({ mutation, runs, project = 'main' }, mustBeByTest) {
  for (const args of runs) {
    const env = { ...process.env, MUTATION: JSON.stringify(mutation), NO_COLOR: '1' }
    const vitest = ['vitest', 'run', '--project', project, '--bail', '1', ...args]
    const [program, ...command] =
      project === 'postgres' ? ['node', 'scripts/with-postgres.mjs', ...vitest] : vitest
    const { code, stdout } = await promisify(execFile)(program, command, {
      env,
      maxBuffer: 1e8,
    }).catch((error) => error)
    // A guard's own test must fail. A file that does not load would prove nothing.
    if (mustBeByTest ? /Tests +\d+ failed/.test(stdout) : code) return true
  }
  return false
}

const isMutants = process.argv.includes('--mutants')
const picks = process.argv.slice(2).filter((argument) => argument !== '--mutants')
const cases = (isMutants ? mutants() : GUARDS.map(guardCase)).filter(
  ({ name }) => picks.length === 0 || picks.some((pick) => name.includes(pick)),
)
let missed = 0
const queue = cases.values()
async function work() {
  for (const one of queue) {
    const isCaught = await isNoticed(one, !isMutants)
    console.log(`${isCaught ? 'caught' : 'MISSED'}  ${one.name}`)
    if (!isCaught) missed++
  }
}
await Promise.all(Array.from({ length: availableParallelism() }, work))
console.log(`${cases.length - missed} of ${cases.length} caught`)
process.exitCode = missed > 0 ? 1 : 0
