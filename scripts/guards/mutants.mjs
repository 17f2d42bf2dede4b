// Small mechanical changes to the access rule and the auth code, in TypeScript and in their SQL.
import { readFileSync } from 'node:fs'

/** Each file with the tests that should notice, the likeliest first. A second word picks by title. */
const TARGETS = {
  'src/access/rule.ts': ['permissions', 'histories', 'sync'],
  'src/auth/authenticator.ts': ['auth', 'oauth', 'markers'],
  'src/auth/service-tokens.ts': ['auth', 'federation did:web'],
  'src/auth/signature.ts': ['auth', 'federation did:web'],
  'src/auth/repo-scopes.ts': ['oauth', 'markers'],
  'src/auth/marker-scopes.ts': ['markers'],
  'src/auth/confinement.ts': ['oauth'],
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
          .map(([name, title = '.']) => [`test/${name}.test.ts`, '-t', title]),
      })),
    )
  })
}
