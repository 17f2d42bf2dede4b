import { expect, test } from 'vitest'
import { rowOf } from '../../src/protocol/methods.js'
import { privateScopeFor } from '../../src/protocol/private-scopes.js'

const collection = 'com.example.note'
const asksFor = (level, name) =>
  privateScopeFor({ [level]: [collection] }).includes(`lxm=network.habitat.${name}&`)

test.each([
  ['read', 'repo.getRecord'],
  ['read', 'server.describeServer'],
  ['write', 'repo.getRecord'],
  ['write', 'sync.pushWrites'],
  ['share', 'clique.listInvites'],
])('a %s scope lets a stock PDS pass on %s', (level, name) => {
  expect(asksFor(level, name)).toBe(true)
})

test.each([
  ['read', 'sync.pushWrites', 'is above that level'],
  ['write', 'clique.listInvites', 'is above that level'],
  ['share', 'repo.exportRepo', 'is never forwarded'],
  ['share', 'internal.followClique', 'is for hosts'],
])('a %s scope leaves out %s, which %s', (level, name) => {
  expect(asksFor(level, name)).toBe(false)
})

test.each([
  'network.habitat.repo.unknown',
  'network.habitat.constructor',
  'network.example.repo.getRecord',
])('%s has no row', (nsid) => {
  expect(rowOf(nsid)).toBeUndefined()
})
