// What a static app needs beside its bundle.
import { createHash } from 'node:crypto'
import { readFileSync, readdirSync, writeFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import type { Plugin } from 'vite'
import { clientMetadata } from './client-metadata.ts'

/** Adds `worker.js`, which keeps this build's files, so that the app opens with no network. */
export function offlineApp(): Plugin {
  return {
    name: 'offline-app',
    // By now the folder also has the page, and the files of `public/`.
    writeBundle({ dir }) {
      const paths = readdirSync(dir!, { recursive: true, withFileTypes: true })
        .filter((entry) => entry.isFile() && !/^(worker\.js$|[._])/.test(entry.name))
        .map((entry) => join(entry.parentPath, entry.name))
      const hash = createHash('sha256')
      for (const path of paths) hash.update(readFileSync(path))
      const files = paths.map((path) => relative(dir!, path).replace(/^index\.html$/, './'))
      const build = JSON.stringify({ files, version: hash.digest('hex') })
      const worker = readFileSync(new URL('worker.js', import.meta.url), 'utf8')
      writeFileSync(join(dir!, 'worker.js'), worker.replace('{/* build */}', build))
    },
  }
}

/** Adds `client-metadata.json`, which a PDS reads at sign-in, if `VITE_APP_URL` says where the app will be. */
export function oauthClient(name: string, scope: string): Plugin {
  let url: string | undefined
  return {
    name: 'oauth-client',
    configResolved: ({ env }) => void (url = env.VITE_APP_URL),
    generateBundle() {
      if (!url) return
      const source = JSON.stringify({ ...clientMetadata(url, scope), client_name: name }, null, 2)
      this.emitFile({ type: 'asset', fileName: 'client-metadata.json', source })
    },
  }
}
