// The layers of src/. The linter refuses an import that goes up, or sideways between folders.
import { readdirSync } from 'node:fs'
import { join, posix } from 'node:path'

/**
 * For each folder that has folders in it, its parts from the top down. Parts on one line may not
 * import each other. `*` is all of the folder's own files that are not named.
 */
const LAYERS = {
  src: ['cli console', 'testing', 'index.ts register.ts', 'server client', 'protocol'],
  'src/client': [
    'index.ts yjs',
    'core.ts react.ts',
    'client.ts',
    'local-first-client.ts',
    'clique-followers.ts',
    'groups.ts new-cliques.ts',
    'replica',
    'presence.ts',
    'engine',
    '*',
    'routes',
    'options.ts',
    'stores',
    'answers.ts timing.ts',
    'tuning.ts types.ts values.ts',
    'errors.ts',
  ],
  'src/console': ['main.tsx', 'pages', '*'],
  'src/server': [
    'install.ts',
    'runtime.ts',
    'api',
    'services.ts',
    'upkeep',
    'features',
    'access',
    'peers',
    'store',
    'host',
    'formats',
    '*',
    'util',
  ],
  'src/server/api': ['methods.ts router.ts socket', 'handlers', 'shapes.ts', 'http'],
  'src/server/api/handlers': [
    'index.ts',
    'clique document home inbox internal operator permissions presence repo server sync',
  ],
  'src/server/upkeep': ['backup transfer', '*'],
  'src/server/upkeep/transfer': ['*', 'merge', 'file'],
  'src/server/features': [
    'sync inbox queries',
    'records presence',
    'documents',
    'grants blobs indexes homes',
    'cliques',
    'audit hooks',
  ],
  'src/server/access': ['*', 'callers'],
  'src/server/store': ['*', 'sqlite postgres encryption migrations', 'sql'],
}

/** What is below, but is still not for everyone above: each with the only places that may import it. */
const RESERVED = {
  'src/server/store/sqlite': ['src/server/store/open.ts'],
  'src/server/store/postgres': ['src/server/store/open.ts'],
  'src/server': ['src/cli', 'src/index.ts', 'src/register.ts'],
  'src/index.ts': ['src/testing'],
}

const ROOT = join(import.meta.dirname, '..')
const isWithin = (path, part) => path === part || path.startsWith(`${part}/`)

/** One lint override for each part, given what the parts around it already rule out. */
function overridesIn(folder, above) {
  const entries = readdirSync(join(ROOT, folder), { withFileTypes: true })
  const lines = (LAYERS[folder] ?? ['*']).map((line) => line.split(' '))
  const partOf = (entry) =>
    lines.flat().includes(entry.name) || entry.isDirectory() ? entry.name : '*'
  const depthOf = (entry) => lines.findIndex((line) => line.includes(partOf(entry)))
  return entries.flatMap((entry) => {
    const path = `${folder}/${entry.name}`
    if (depthOf(entry) < 0) throw new Error(`Give ${path} a place in scripts/layers.mjs`)
    const barred = entries
      .filter((other) => partOf(other) !== partOf(entry) && depthOf(other) <= depthOf(entry))
      .map((other) => `${folder}/${other.name}`)
    return entry.isDirectory()
      ? overridesIn(path, [...above, ...barred])
      : overrideFor(path, [...above, ...barred])
  })
}

function overrideFor(file, barred) {
  const reserved = Object.entries(RESERVED)
    .filter(([part, users]) => ![part, ...users].some((user) => isWithin(file, user)))
    .map(([part]) => part)
  const patterns = [...barred, ...reserved].map((part) => {
    const relative = posix.relative(posix.dirname(file), part).replace(/^(?!\.)/, './')
    return {
      regex: `^${relative.replace(/\.tsx?$/, '.js').replaceAll('.', '\\.')}(/|$)`,
      message: `${part} is not below this file. See scripts/layers.mjs.`,
    }
  })
  return { files: [file], rules: { 'no-restricted-imports': ['error', { patterns }] } }
}

export const layerOverrides = overridesIn('src', [])
