// Finds the tests that a guard or a mutant names, and runs them.
import { execFile } from 'node:child_process'
import { existsSync, globSync, mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, matchesGlob } from 'node:path'
import { promisify } from 'node:util'
import config from '../../vitest.config.mjs'

const TEST_FILES = globSync('test/**/*.test.ts')
const PROJECTS = config.test.projects.map(({ test }) => test)
/** What `test.each` fills in. */
const PLACEHOLDER = /%[sdifjo#]|\$[\w.]+/

const escaped = (text) => text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')

/** Where the tests are, and the pattern that their full names match. */
export function selectionOf({ test, title = '', row, needsPostgres = false }) {
  const paths = TEST_FILES.filter((path) => path.endsWith(`/${test}`))
  if (paths.length !== 1) throw new Error(`${paths.length} test files are named ${test}`)
  const [path] = paths
  const inTitle = title.split(PLACEHOLDER).map(escaped).join('.*')
  const pattern = row ? `^(?=.*${escaped(row)}).*${inTitle}` : inTitle || '.'
  return { path, project: projectOf(path, needsPostgres), needsPostgres, pattern }
}

function projectOf(path, needsPostgres) {
  const isAmong = (globs = []) => globs.some((glob) => matchesGlob(path, glob))
  const names = PROJECTS.filter(
    ({ include, exclude }) => isAmong(include) && !isAmong(exclude),
  ).map(({ name }) => name)
  if (needsPostgres && names.includes('postgres')) return 'postgres'
  const name = names.find((one) => one !== 'postgres')
  if (!name) throw new Error(`No project in vitest.config.mjs runs ${path}`)
  return name
}

/** `tests` are those that ran, each with its `fullName`, `status` and `failureMessages`. */
export async function runTests({ path, project, needsPostgres, pattern }, mutation) {
  const folder = mkdtempSync(join(tmpdir(), 'pear-guard-'))
  const report = join(folder, 'report.json')
  const [program, ...args] = [
    ...(needsPostgres ? ['node', 'scripts/with-postgres.mjs'] : []),
    ...['vitest', 'run', path, '--project', project, '-t', pattern, '--bail', '1'],
    ...['--reporter', 'default', '--reporter', 'json', '--outputFile.json', report],
  ]
  const env = { ...process.env, MUTATION: mutation ? JSON.stringify(mutation) : '', NO_COLOR: '1' }
  try {
    const result = await promisify(execFile)(program, args, { env, maxBuffer: 1e8 }).catch(
      (error) => error,
    )
    const output = `${result.stdout}${result.stderr}`
    if (!existsSync(report)) throw new Error(`Vitest did not run ${path}:\n${output || result}`)
    const tests = JSON.parse(readFileSync(report, 'utf8'))
      .testResults.flatMap(({ assertionResults }) => assertionResults)
      .filter(({ status }) => status === 'passed' || status === 'failed')
    return { hasFailed: result instanceof Error, tests, output }
  } finally {
    rmSync(folder, { recursive: true, force: true })
  }
}
