// Small mechanical changes to the access rule and the auth code, in TypeScript and in their SQL.
import { readFileSync } from 'node:fs'

/** Each file with the tests that should notice, the likeliest first. A second word picks by title. */
const TARGETS = {
  'src/server/access/rule.ts': ['grants', 'histories', 'sync'],
  'src/server/access/callers/authenticator.ts': ['callers', 'repo-scopes', 'marker-scopes'],
  'src/server/access/callers/service-tokens.ts': ['callers', 'federation did:web'],
  'src/server/access/callers/signature.ts': ['callers', 'federation did:web'],
  'src/server/access/callers/repo-scopes.ts': ['repo-scopes', 'marker-scopes'],
  'src/server/access/callers/marker-scopes.ts': ['marker-scopes'],
  'src/server/access/callers/confinement.ts': ['repo-scopes'],
}

const OPERATORS = [
  [/ === /g, ' !== '],
  [/ !== /g, ' === '],
  [/ && /g, ' || '],
  [/ \|\| (?!')(?!e\.)/g, ' && '],
  [/(?<=\bif \().*(?=\) (\{$|throw|return))/gm, 'false'],
  [/ <= (?=\$)/g, ' < '],
  [/ > (?=\$)/g, ' < '],
  [/(?<=\b(?:and|where) )[cem]\.\w+ (?:=|>|<) (?:\$\{[\w.]+\}|[\w.]+|'[^']*')/g, 'true'],
  [/(?<=\band )\$\{(?:isPresent|names|world\.isInClique)\}/g, 'true'],
]

export function mutants() {
  return Object.entries(TARGETS).flatMap(([file, tests]) => {
    const code = readFileSync(file, 'utf8')
    return OPERATORS.flatMap(([pattern, text]) =>
      [...code.matchAll(pattern)].map(({ 0: found, index }) => ({
        name: `${file}:${code.slice(0, index).split('\n').length} "${found.trim()}" to "${text.trim()}"`,
        mutation: { file, start: index, end: index + found.length, text },
        runs: tests
          .map((test) => test.split(' '))
          .map(([name, title = '.']) => [`/${name}.test.ts`, '-t', title]),
      })),
    )
  })
}
