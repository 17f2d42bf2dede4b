import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { MIGRATIONS } from '../../src/server/store/migrations/index.js'

const FOLDER = join(import.meta.dirname, '../../src/server/store/migrations')
const files = readdirSync(FOLDER)
  .filter((file) => !['index.ts', 'ddl.ts'].includes(file))
  .sort()

test('migrations are named, and numbered from 001 with no gap', () => {
  const numbers = files.map((file) => Number(/^(\d{3})-[a-z-]+\.ts$/.exec(file)?.[1]))
  expect(numbers).toEqual(files.map((_, index) => index + 1))
})

test('every migration is listed, at the place of its number', async () => {
  const modules = await Promise.all(files.map((file) => import(join(FOLDER, file))))
  expect(MIGRATIONS).toEqual(modules.map((module) => module.default))
})
