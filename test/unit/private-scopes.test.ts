import { expect, test } from 'vitest'
import { privateScopeFor } from '../../src/protocol/private-scopes.js'

const [NOTES, DIARY] = ['com.example.note', 'com.example.diary']

test('privateScopeFor leaves out what a wider marker covers, and refuses a mistake', () => {
  const markers = (request) => privateScopeFor(request).match(/[\w.]+\.private\w+/g)
  expect(markers({ read: [NOTES, DIARY], share: [NOTES] })).toEqual([
    `${DIARY}.privateRead`,
    `${NOTES}.privateShare`,
  ])
  expect(markers({ read: [NOTES], write: ['*', DIARY] })).toEqual([
    'network.habitat.all.privateWrite',
  ])
  expect(privateScopeFor({ share: ['*'] })).toMatch(/^atproto rpc\?(lxm=[\w.]+&)+aud=\*$/)
  for (const request of [{}, { read: NOTES }, { reads: [NOTES] }, { read: ['note repo:*'] }])
    expect(() => privateScopeFor(request)).toThrow(TypeError)
})
