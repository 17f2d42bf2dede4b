// Turns each guard off and expects its test to fail.
import { execFileSync } from 'node:child_process'
import { availableParallelism } from 'node:os'
import { parseArgs } from 'node:util'
import PQueue from 'p-queue'
import { GUARDS, mutationOf } from './guards.mjs'
import { faultsOfMutants, mutants } from './mutants.mjs'
import { faultsOf } from './stale.mjs'
import { runTests, selectionOf } from './tests.mjs'

const USAGE = `Usage: npm run test:guards -- [options] [part of a name or of a source path…]
  --changed <rev>  only those whose source or test file differs from that revision
  --mutants        generated changes instead of the guards
  --jobs <n>       how many to run at once; by default one for each core
  --list           print their names, and run nothing`

function stop(message) {
  console.error(message)
  process.exit(1)
}

function readArguments() {
  try {
    const { values, positionals } = parseArgs({
      allowPositionals: true,
      options: {
        changed: { type: 'string' },
        mutants: { type: 'boolean' },
        jobs: { type: 'string', default: String(availableParallelism()) },
        list: { type: 'boolean' },
      },
    })
    if (!/^[1-9]\d*$/.test(values.jobs)) throw new Error('--jobs takes a number above 0')
    return { ...values, picks: positionals }
  } catch (error) {
    return stop(`${error.message}\n${USAGE}`)
  }
}

function changedSince(revision) {
  const git = (...args) =>
    execFileSync('git', args, { encoding: 'utf8', stdio: 'pipe' }).split('\n')
  try {
    const untracked = git('ls-files', '--others', '--exclude-standard')
    return new Set([...git('diff', '--name-only', revision, '--'), ...untracked])
  } catch (error) {
    return stop(`Cannot compare with ${revision}: ${error.stderr ?? error.message}`)
  }
}

function choose(all, { picks, changed }) {
  const isPicked = ({ name, mutation }, pick) => name.includes(pick) || mutation.file.includes(pick)
  const unknown = picks.find((pick) => !all.some((one) => isPicked(one, pick)))
  if (unknown) stop(`No name or source path has: ${unknown}`)
  const files = changed === undefined ? undefined : changedSince(changed)
  const hasChanged = ({ mutation, selections }) =>
    files.has(mutation.file) || selections.some(({ path }) => files.has(path))
  return all
    .filter((one) => picks.length === 0 || picks.some((pick) => isPicked(one, pick)))
    .filter((one) => !files || hasChanged(one))
}

/** A test that fails anyway would seem to catch every change. `wanted` are selections in one file. */
async function faultsUnmutated(wanted) {
  const pattern = [...new Set(wanted.map((one) => one.pattern))].join('|')
  const { hasFailed, tests, output } = await runTests({ ...wanted[0], pattern })
  const { path } = wanted[0]
  if (hasFailed) return [`${output}\n${path} fails with nothing turned off`]
  console.log(`passed  ${tests.length} unmutated in ${path}`)
  return wanted
    .filter((one) => !tests.some(({ fullName }) => new RegExp(one.pattern).test(fullName)))
    .map(({ name }) => `${name}: Its title selects no test that runs in ${path}`)
}

async function verdictOn({ mutation, selections }, isMutant) {
  for (const selection of selections) {
    const { hasFailed, tests, output } = await runTests(selection, mutation)
    if (!hasFailed) continue
    if (/\bReferenceError\b/.test(output)) return ['BROKEN', 'it fails with a ReferenceError']
    const failed = tests.find(({ status }) => status === 'failed')
    if (failed) return ['caught', failed.failureMessages[0].split('\n')[0].slice(0, 120)]
    // A mutant may keep a host from starting. For a guard that would prove nothing.
    return [isMutant ? 'caught' : 'BROKEN', 'the file fails outside its tests']
  }
  return ['MISSED', 'no test fails']
}

const options = readArguments()
const stale = options.mutants ? faultsOfMutants() : faultsOf(GUARDS)
if (stale.length > 0) stop(stale.map((fault) => `STALE  ${fault}`).join('\n'))

const guardCase = (guard) => ({
  name: guard.name,
  mutation: mutationOf(guard),
  selections: [selectionOf(guard)],
})
const cases = choose(options.mutants ? mutants() : GUARDS.map(guardCase), options)

if (options.list) {
  for (const { name } of cases) console.log(name)
} else {
  const queue = new PQueue({ concurrency: Number(options.jobs) })
  const forEach = (items, work) => queue.addAll(items.map((item) => () => work(item)))

  const byFile = Map.groupBy(
    cases.flatMap(({ name, selections }) => selections.map((one) => ({ ...one, name }))),
    ({ path, needsPostgres }) => `${path} ${needsPostgres}`,
  )
  const faults = (await forEach([...byFile.values()], faultsUnmutated)).flat()
  if (faults.length > 0) stop(faults.join('\n'))

  let caught = 0
  await forEach(cases, async (one) => {
    const [verdict, reason] = await verdictOn(one, options.mutants)
    console.log(`${verdict}  ${one.name} (${reason})`)
    if (verdict === 'caught') caught++
  })
  console.log(`${caught} of ${cases.length} caught`)
  process.exitCode = caught < cases.length ? 1 : 0
}
