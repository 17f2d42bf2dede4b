// What a static app needs beside its bundle.
import { readFileSync } from 'node:fs'
import type { Plugin } from 'vite'
import { clientMetadata } from './client-metadata.ts'

/** Adds `worker.js`, which keeps this build's files, so that the app opens with no network. */
export function offlineApp(): Plugin {
  return {
    name: 'offline-app',
    generateBundle(_, bundle) {
      const files = ['./', ...Object.keys(bundle).filter((name) => name !== 'index.html')]
      const worker = readFileSync(new URL('worker.js', import.meta.url), 'utf8')
      const source = worker.replace('[/* files */]', JSON.stringify(files))
      this.emitFile({ type: 'asset', fileName: 'worker.js', source })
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
