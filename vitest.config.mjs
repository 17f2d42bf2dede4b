import { availableParallelism } from 'node:os'
import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'
import { mutationPlugin } from './scripts/guards/plugin.mjs'

const source = (path) => fileURLToPath(new URL(`src/${path}`, import.meta.url))

// Workers and the programs that tests start each load the PDS. This spares them compiling it.
process.env.NODE_COMPILE_CACHE ??= fileURLToPath(
  new URL('node_modules/.cache/node-compile', import.meta.url),
)

const MAIN = ['test/*.test.ts', 'test/!(unit|browser|released|package|faults)/**/*.test.ts']
const RELEASED = ['test/released/*.test.ts']

// It only ends a test that hangs. With more workers than cores, a sound one can take three times as long as alone.
const SLOW_MS = 300_000

const project = (name, include, testTimeout, exclude = []) => ({
  extends: true,
  test: { name, include, exclude, testTimeout, hookTimeout: testTimeout },
})

export default defineConfig({
  plugins: [mutationPlugin()],
  resolve: {
    alias: [
      { find: /^pear-pds$/, replacement: source('index.ts') },
      { find: /^pear-pds\/yjs$/, replacement: source('client/yjs/index.ts') },
      { find: /^pear-pds\/(client|testing)$/, replacement: source('$1/index.ts') },
    ],
  },
  test: {
    // Many tests wait for another host or process, so there are more workers than cores.
    maxWorkers: availableParallelism() + 1,
    // Loading the PDS takes seconds. Each worker does it once.
    isolate: false,
    restoreMocks: true,
    // The cache would hand a later run the file with its guard off.
    fsModuleCache: false,
    expect: { poll: { timeout: 15_000 } },
    projects: [
      project('unit', ['test/unit/**/*.test.ts'], 30_000),
      project('main', MAIN, SLOW_MS),
      project('browser', ['test/browser/*.test.ts'], SLOW_MS),
      project('released', RELEASED, SLOW_MS),
      // What is left out here does not depend on the database.
      project('postgres', [...MAIN, ...RELEASED, 'test/browser/console.test.ts'], SLOW_MS, [
        'test/docs/**',
        'test/layers.test.ts',
      ]),
      project('package', ['test/package/*.test.ts'], 1_200_000),
      project('faults', ['test/faults/*.test.ts'], 3_600_000),
    ],
  },
})
