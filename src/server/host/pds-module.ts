import { realpathSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import type * as PdsExports from '@atproto/pds'
import type { MetricsAPI } from '@opentelemetry/api'

/** The operator's copy of @atproto/pds. Pear never brings its own, nor a second SQLite build. */
export interface PdsModule {
  exports: typeof PdsExports
  version: string
  sqliteDriverPath(): string
  /** From the PDS's own OpenTelemetry API, if it has one. A newer copy would ignore the PDS's exporter. */
  metrics(): MetricsAPI | undefined
}

export function entryScript(): string | undefined {
  try {
    return process.argv[1] && realpathSync(createRequire(import.meta.url).resolve(process.argv[1]))
  } catch {
    return undefined
  }
}

function resolveFrom(from: string, name: string): string | undefined {
  try {
    return createRequire(from).resolve(name)
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'MODULE_NOT_FOUND') return undefined
    throw error
  }
}

/** Loads the copy that a file at `from` would import, if there is one. */
export async function loadPdsFrom(from: string): Promise<PdsModule | undefined> {
  const main = resolveFrom(from, '@atproto/pds')
  if (!main) return undefined
  const require = createRequire(main)
  return {
    exports: await import(pathToFileURL(main).href),
    version: require('@atproto/pds/package.json').version,
    sqliteDriverPath: () => require.resolve('better-sqlite3'),
    metrics() {
      const path = resolveFrom(main, '@opentelemetry/api')
      return path && require(path).metrics
    },
  }
}

/** Looks beside the entry script, beside Pear, then in the working directory. */
export async function findPds(): Promise<PdsModule> {
  for (const from of [entryScript(), import.meta.url, join(process.cwd(), 'index.js')]) {
    const found = from && (await loadPdsFrom(from))
    if (found) return found
  }
  throw new Error("Cannot find @atproto/pds. Install it beside Pear, or work in the PDS's folder")
}
