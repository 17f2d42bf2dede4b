// Generates codegen/ and docs/api.md from lexicons/. With --check, fails if either is stale.
import { execFileSync } from 'node:child_process'
import { mkdtempSync, readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { renderApiReference } from './api-reference.mjs'
import { renderPlainTypes } from './plain-types.mjs'

function filesIn(folder) {
  return readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name).slice(folder.length + 1))
    .sort()
}

const documents = filesIn('lexicons').map((file) =>
  JSON.parse(readFileSync(join('lexicons', file), 'utf8')),
)

function renderSchemas() {
  const ids = documents.filter(({ defs }) => defs.main).map(({ id }) => id)
  const lines = (render) =>
    ids.map((id) => `  '${id.replace('network.habitat.', '')}': ${render(id)},`).join('\n')
  return `// Generated from lexicons/. Do not edit.
import { network } from './index.js'

export interface Schemas {
${lines((id) => `typeof ${id}.main`)}
}

/** Every method's lexicon, by its name within network.habitat. */
export const SCHEMAS: Schemas = {
${lines((id) => `${id}.main`)}
}
`
}

function generate(out) {
  const flags = ['--out', out, '--clear', '--index-file', '--lib', '@atproto/lex-schema']
  execFileSync('ts-lex', ['build', '--lexicons', 'lexicons', ...flags], { stdio: 'inherit' })
  for (const [name, text] of Object.entries(renderPlainTypes(documents)))
    writeFileSync(join(out, `${name}.ts`), text)
  writeFileSync(join(out, 'schemas.ts'), renderSchemas())
  writeFileSync(
    join(out, 'documents.ts'),
    `// Generated from lexicons/. Do not edit.
import type { LexiconDoc } from '@atproto/lexicon'

/** The network.habitat.* lexicons, for \`agent.lex.add\`. */
export const lexicons: LexiconDoc[] = [
${documents.map((document) => `  ${JSON.stringify(document)},`).join('\n')}
]
`,
  )
}

function contentOf(folder) {
  return JSON.stringify(
    filesIn(folder).map((file) => [file, readFileSync(join(folder, file), 'utf8')]),
  )
}

if (process.argv.includes('--check')) {
  const fresh = mkdtempSync('.codegen-')
  try {
    generate(fresh)
    const isCurrent =
      contentOf(fresh) === contentOf('codegen') &&
      readFileSync('docs/api.md', 'utf8') === renderApiReference(documents)
    if (!isCurrent) {
      console.error('codegen/ or docs/api.md is stale. Run npm run codegen.')
      process.exitCode = 1
    }
  } finally {
    rmSync(fresh, { recursive: true })
  }
} else {
  generate('codegen')
  writeFileSync('docs/api.md', renderApiReference(documents))
}
