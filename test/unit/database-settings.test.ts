import pg from 'pg'
import { expect, onTestFinished, test, vi } from 'vitest'
import { plainTextWarning, transportOf } from '../../src/server/database-url.js'
import { readSettings } from '../../src/server/settings.js'

const URL = 'postgres://pear:secret@localhost/pear'
const nothingIsLocal = () => false

test.each([
  [URL, {}],
  [`${URL}?sslmode=verify-full`, {}],
  [`${URL}?sslmode=no-verify`, {}],
  [`${URL}?sslmode=disable`, { PGSSLMODE: 'require' }],
  [`${URL}?ssl=true&sslmode=disable`, {}],
  [`${URL}?ssl=true`, {}],
  [`${URL}?ssl=0`, { PGSSLMODE: 'require' }],
  [`${URL}?host=127.0.0.2`, {}],
  [URL, { PGSSLMODE: 'verify-full' }],
  [URL, { PGSSLMODE: 'allow' }],
  ['postgres://pear:a@b@127.0.0.1:6432/pear', {}],
  ['postgres://pear@/pear', { PGHOST: '127.0.0.3' }],
  ['postgresql:///pear', {}],
])('%s with %j is read as the driver reads it', (url, env) => {
  onTestFinished(() => void vi.unstubAllEnvs())
  for (const name of ['PGHOST', 'PGSSLMODE']) vi.stubEnv(name, env[name])
  const { host, ssl } = new pg.Client(url)
  expect(transportOf(url, env)).toEqual({ host, hasTls: Boolean(ssl) })
})

test('plain text to a host that is not local gets a warning, without the password', () => {
  expect(plainTextWarning(URL, {}, nothingIsLocal)).toBe(
    'PEAR_DATABASE_URL reaches localhost in plain text. Add sslmode=verify-full to it',
  )
})

test.each([undefined, `${URL}?sslmode=verify-full`])('%s gets no warning anywhere', (url) => {
  expect(plainTextWarning(url, {}, nothingIsLocal)).toBeUndefined()
})

test.each(['LOCALHOST', '127.0.0.1:5432', '127.8.9.10', '[::1]:5432'])(
  'plain text to %s is local',
  (host) => expect(plainTextWarning(`postgres://${host}`, {})).toBeUndefined(),
)

test('the number of connections is a setting', () => {
  const read = (env) => readSettings({}, env).databaseConnections
  expect([read({}), read({ PEAR_DATABASE_CONNECTIONS: '15' })]).toEqual([21, 15])
})

test.each(['4', '1001', '7.5', 'many'])('%s connections are refused', (text) => {
  expect(() => readSettings({}, { PEAR_DATABASE_CONNECTIONS: text })).toThrow(
    'PEAR_DATABASE_CONNECTIONS must be a whole number from 5 to 1000',
  )
})
