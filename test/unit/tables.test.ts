import { expect, test } from 'vitest'
import { DECLARATIONS } from '../../src/server/store/sql/schema.js'

test.each(DECLARATIONS.filter(([, { erase }]) => erase.by))(
  '%s is erased by the first column of its key, so that no step scans the table',
  (_, { erase, key }) => {
    expect(erase.by).toBe(key[0])
  },
)

test.each(DECLARATIONS.filter(([, { encrypt }]) => encrypt.column))(
  '%s names the owner whose key encrypts it',
  (_, { columns }) => {
    expect(Object.keys(columns)).toContain('owner')
  },
)
