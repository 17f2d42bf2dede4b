import { createRequire } from 'node:module'
import { dirname } from 'node:path'

const require = createRequire(import.meta.url)

export const PACKAGE_ROOT: string = dirname(require.resolve('pear-pds/package.json'))
export const VERSION: string = require('pear-pds/package.json').version
