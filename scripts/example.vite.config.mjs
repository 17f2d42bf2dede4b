// An example's own settings, with this checkout's client in place of the installed one.
import { join } from 'node:path'
import { offlineApp } from '../examples/shared/vite-plugin.ts'

const ROOT = join(import.meta.dirname, '..')
const client = (file) => join(ROOT, 'dist/src/client', file)

export default {
  root: join(ROOT, 'examples', process.env.EXAMPLE),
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
