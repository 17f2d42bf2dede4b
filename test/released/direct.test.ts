import { expect, test } from 'vitest'
import { http, newAccount, useNetwork } from '../support/helpers.js'
import { SECOND, loadRelease } from '../support/released.js'
import { exchange, markerToken, openSocket } from '../support/socket.js'

const release = await loadRelease(SECOND)
const { hosts } = await useNetwork({
  hosts: release ? { current: {}, released: { pear: false } } : {},
})

test.skipIf(!release)(
  'an account on a released host gets no session, since any of its apps can get a marker token',
  async () => {
    const { current, released } = hosts
    const user = await newAccount(released)
    await release.serve(released)
    const { data } = await user.agent.com.atproto.server.createAppPassword({ name: 'plain' })
    const body = { identifier: user.did, password: data.password }
    const { json } = await http(released, undefined, 'com.atproto.server.createSession', { body })
    const app = { host: released, agent: { session: json } }

    const token = await markerToken(app, current, 'com.example.note.privateShare')
    expect((await exchange(current, [token])).error).toBe('HostTooOld')
    await expect(openSocket(released)).rejects.toThrow('socket hang up')
  },
)
