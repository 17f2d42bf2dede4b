// Fills packages/client from the build, so that both packages have one source.
import { cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'

const FOLDER = 'packages/client'
const PARTS = [
  'dist/src/client',
  'dist/src/protocol',
  'dist/codegen/calls.js',
  'dist/codegen/calls.d.ts',
  'dist/codegen/plain.js',
  'dist/codegen/plain.d.ts',
  'docs',
  'examples',
  'lexicons',
  'LICENSE',
]
// These need the lexicon libraries, or this checkout.
const LEFT_OUT = /(client.index|protocol.plain)\.|tsconfig\.json$/

export function fillClientPackage() {
  for (const part of ['dist', 'docs', 'examples', 'lexicons'])
    rmSync(join(FOLDER, part), { recursive: true, force: true })
  for (const part of PARTS)
    cpSync(part, join(FOLDER, part), { recursive: true, filter: (path) => !LEFT_OUT.test(path) })
}
