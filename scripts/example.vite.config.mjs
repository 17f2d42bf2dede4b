// An example's own settings, with this checkout's client in place of the installed one.
import { join } from 'node:path'
import { offlineApp } from '../examples/shared/vite-plugin.ts'

const ROOT = join(import.meta.dirname, '..')
const FOLDER = process.env.BUILD_FOLDER
const client = (file) => join(ROOT, 'dist/src/client', file)

export default {
  root: join(ROOT, 'examples', process.env.EXAMPLE),
  // Tests build one example several times at once, so builds share no folder.
  cacheDir: join(FOLDER, 'cache'),
  build: { outDir: join(FOLDER, 'dist') },
  plugins: [offlineApp()],
  oxc: { jsx: { runtime: 'automatic', importSource: 'react' } },
  resolve: {
    alias: {
      'pear-client/react': client('react.js'),
      'pear-client/yjs': client('yjs/index.js'),
      'pear-client': client('core.js'),
    },
  },
}
