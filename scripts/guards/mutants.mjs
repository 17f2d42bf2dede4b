// Small mechanical changes to the access rule, the policy and the auth code, in TypeScript and in their SQL.
import { readFileSync } from 'node:fs'
import { selectionOf } from './tests.mjs'

const files = (...names) => names.map((name) => ({ test: `${name}.test.ts` }))
const TOKEN_TESTS = [...files('callers'), { test: 'federation.test.ts', title: 'did:web' }]

/** Each file with the tests that should notice, the likeliest first. */
const TARGETS = {
  'src/server/access/rule.ts': files('grants', 'access/histories', 'sync'),
  'src/server/access/past-state.ts': files('access/histories', 'sync', 'versions'),
  'src/server/access/policy.ts': files('policy', 'membership', 'version-holds'),
  'src/server/access/clique-access.ts': files('policy', 'grants', 'membership'),
  'src/server/access/callers/authenticator.ts': files('callers', 'repo-scopes', 'marker-scopes'),
  'src/server/access/callers/service-tokens.ts': TOKEN_TESTS,
  'src/server/access/callers/signature.ts': TOKEN_TESTS,
  'src/server/access/callers/repo-scopes.ts': files('repo-scopes', 'marker-scopes'),
  'src/server/access/callers/marker-scopes.ts': files('marker-scopes'),
  'src/server/access/callers/confinement.ts': files('repo-scopes'),
}

const OPERATORS = [
  [/ === /g, ' !== '],
  [/ !== /g, ' === '],
  [/ && /g, ' || '],
  [/ \|\| (?!')(?!e\.)/g, ' && '],
  [/(?<=\bif \().*(?=\) (\{$|throw|return))/gm, 'false'],
  [/ >= (?=LEAST_RANK|RANK)/g, ' > '],
  [/(?<=^  \w+: )(?:OWNER|RANK\.\w+)(?=,$)/gm, 'STRANGER'],
  [/ \? 1 : 0/g, ' ? 0 : 1'],
  [/ = 0 or /g, ' = 0 and '],
  [/ <= (?=\$)/g, ' < '],
  [/ > (?=\$)/g, ' < '],
  [/(?<=\b(?:and|where) )[cem]\.\w+ (?:=|>|<) (?:\$\{[\w.]+\}|[\w.]+|'[^']*')/g, 'true'],
  [/(?<=\band )\$\{(?:isPresent|names|state\.isInClique)\}/g, 'true'],
]

function mutantsOf([file, tests]) {
  const code = readFileSync(file, 'utf8')
  const selections = tests.map(selectionOf)
  return OPERATORS.flatMap(([pattern, text]) =>
    [...code.matchAll(pattern)].map(({ 0: found, index }) => ({
      name: `${file}:${code.slice(0, index).split('\n').length} "${found.trim()}" to "${text.trim()}"`,
      mutation: { file, start: index, end: index + found.length, text },
      selections,
    })),
  )
}

export function mutants() {
  return Object.entries(TARGETS).flatMap(mutantsOf)
}

/** One line for each target whose source or tests have moved, or that yields no mutant. */
export function faultsOfMutants() {
  return Object.entries(TARGETS).flatMap((target) => {
    try {
      if (mutantsOf(target).length === 0) throw new Error('No operator matches')
      return []
    } catch (error) {
      return [`the mutants of ${target[0]}: ${error.message}`]
    }
  })
}
