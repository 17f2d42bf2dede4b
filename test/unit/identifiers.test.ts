import { expect, test } from 'vitest'
import {
  formatMicros,
  isCanonicalClique,
  parseClique,
  parseCollection,
  parseDid,
  parseEntryKey,
  parseGrantee,
  parseGrantees,
  parseKeyCursor,
  parseMicros,
  toPage,
} from '../../src/server/formats/identifiers.js'

const DID = 'did:plc:abc'
const CLIQUE = `clique:${DID}/Key`
const typed = (name, fields) => ({ $type: `network.habitat.grantee#${name}`, ...fields })

test.for([
  { name: 'a did:plc goes to lower case', parse: parseDid, given: 'DID:PLC:ABC', parsed: DID },
  {
    name: "a did:web's port keeps its capital",
    parse: parseDid,
    given: 'did:web:LOCALHOST%3a80',
    parsed: 'did:web:localhost%3A80',
  },
  {
    name: 'another DID keeps its case',
    parse: parseDid,
    given: 'did:key:zAb',
    parsed: 'did:key:zAb',
  },
  {
    name: "a clique's key keeps its case",
    parse: parseClique,
    given: 'clique:did:plc:ABC/Key',
    parsed: CLIQUE,
  },
  {
    name: 'a missing key means the collection',
    parse: parseEntryKey,
    given: undefined,
    parsed: '',
  },
  { name: 'a DID needs no $type', parse: parseGrantee, given: { did: DID }, parsed: DID },
  {
    name: 'a clique may have its $type',
    parse: parseGrantee,
    given: typed('clique', { clique: CLIQUE }),
    parsed: CLIQUE,
  },
  {
    name: 'anyone is named by $type',
    parse: parseGrantee,
    given: typed('anyone'),
    parsed: 'anyone',
  },
  {
    name: 'two spellings are one grantee',
    parse: parseGrantees,
    given: [{ did: DID }, { did: 'did:plc:ABC' }],
    parsed: [DID],
  },
  {
    name: 'a time keeps its microseconds',
    parse: parseMicros,
    given: '1970-01-01T00:00:01.0023459Z',
    parsed: 1_002_345,
  },
  {
    name: 'a time may have an offset',
    parse: parseMicros,
    given: '1970-01-01T01:00:00.5+01:00',
    parsed: 500_000,
  },
  {
    name: 'a time before 1970 is the earliest',
    parse: parseMicros,
    given: '1900-01-01T00:00:00Z',
    parsed: 0,
  },
  {
    name: 'a far time is the latest',
    parse: parseMicros,
    given: '9999-01-01T00:00:00Z',
    parsed: 9e15,
  },
])('$name', ({ parse, given, parsed }) => {
  expect(parse(given)).toEqual(parsed)
})

test.for([
  { name: 'a handle as a DID', parse: parseDid, given: 'alice.test', message: 'Expected a DID' },
  {
    name: 'a DID of 301 characters',
    parse: parseDid,
    given: DID.padEnd(301, 'a'),
    message: 'at most 300',
  },
  {
    name: 'a clique with no key',
    parse: parseClique,
    given: `clique:${DID}/`,
    message: 'has the form',
  },
  {
    name: 'a clique with no DID',
    parse: parseClique,
    given: 'clique:alice/a',
    message: 'Expected a DID',
  },
  {
    name: 'the reserved collection',
    parse: parseCollection,
    given: 'Network.Habitat.clique',
    message: 'reserved',
  },
  { name: 'a key with a slash', parse: parseEntryKey, given: 'a/b', message: 'record key' },
  { name: 'an empty grantee', parse: parseGrantee, given: {}, message: 'either' },
  {
    name: 'a grantee of both kinds',
    parse: parseGrantee,
    given: { did: DID, clique: CLIQUE },
    message: 'either',
  },
  {
    name: 'anyone with a DID',
    parse: parseGrantee,
    given: typed('anyone', { did: DID }),
    message: 'either',
  },
  { name: 'a word as a time', parse: parseMicros, given: 'soon', message: 'Expected a time' },
])('$name is refused', ({ parse, given, message }) => {
  expect(() => parse(given)).toThrow(message)
})

test.for([
  '1970-01-01T00:00:00.000000Z',
  '2030-01-31T12:00:05.000007Z',
  '2030-01-31T12:59:59.999999Z',
])('%s comes back as it went in', (time) => {
  expect(formatMicros(parseMicros(time))).toBe(time)
})

test('only a clique in its own spelling is canonical', () => {
  expect([CLIQUE, 'clique:did:plc:ABC/Key', DID].filter(isCanonicalClique)).toEqual([CLIQUE])
})

test.for([
  { name: 'a full last page has no cursor', rows: ['a', 'b'], page: { items: ['a', 'b'] } },
  {
    name: 'an earlier page names its last row',
    rows: ['a', 'b', 'c'],
    page: { items: ['a', 'b'], cursor: 'x,b' },
  },
])('$name', ({ rows, page }) => {
  expect(toPage(rows, 2, (row) => ['x', row])).toEqual(page)
})

test.for([
  { cursor: undefined, key: ['', ''] },
  { cursor: 'x,b', key: ['x', 'b'] },
])('the cursor $cursor gives its key', ({ cursor, key }) => {
  expect(parseKeyCursor(cursor, 2)).toEqual(key)
})

test.for(['a', 'a,b,c', 'a,\0', 'a,é'])('the cursor %j is refused', (cursor) => {
  expect(() => parseKeyCursor(cursor, 2)).toThrow(/cursor/i)
})
