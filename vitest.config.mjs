import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'
import { mutationPlugin } from './scripts/guards/plugin.mjs'

const source = (path) => fileURLToPath(new URL(`src/${path}`, import.meta.url))

const project = (name, include, testTimeout) => ({
  extends: true,
  test: { name, include, testTimeout, hookTimeout: testTimeout },
})

export default defineConfig({
  plugins: [mutationPlugin()],
  resolve: {
    alias: [
      { find: /^pear-pds$/, replacement: source('index.ts') },
      { find: /^pear-pds\/(client|testing)$/, replacement: source('$1/index.ts') },
    ],
  },
  test: {
    maxWorkers: 2,
    // The cache would hand a later run the file with its guard off.
    fsModuleCache: false,
    expect: { poll: { timeout: 15_000 } },
    projects: [
      project('main', ['test/*.test.ts', 'test/!(package|faults)/**/*.test.ts'], 120_000),
      project('package', ['test/package/*.test.ts'], 1_200_000),
      project('faults', ['test/faults/*.test.ts'], 3_600_000),
    ],
  },
})
