import { AtpAgent } from '@atproto/api'
import { decode, encode } from '@atproto/lex-cbor'
import { cidForCbor } from '@atproto/lex-data'
import { readCarStream, writeCarStream } from '@atproto/repo'
import { createUpdateOp } from '@did-plc/lib'
import { PearClient } from 'pear-pds/client'
import { FORCED_REUSE_MS } from '../../src/server/host/identity.js'
import { sleep, statusSettles } from './helpers.js'

/** Makes the account on another host, where it starts out deactivated. */
export async function arriveAt(host, account) {
  const { did, password } = account
  const lxm = 'com.atproto.server.createAccount'
  const { data } = await account.agent.com.atproto.server.getServiceAuth({ aud: host.did, lxm })
  const name = account.handle.split('.')[0]
  const handle = `${name}${host.env.PDS_SERVICE_HANDLE_DOMAINS}`
  const agent = new AtpAgent({ service: host.url })
  await agent.createAccount(
    { did, handle, password, email: `${name}@pear.test` },
    { headers: { authorization: `Bearer ${data.token}` } },
  )
  // The agent would follow the DID document, which still names the old host.
  agent.sessionManager.pdsUrl = undefined
  return { did, handle, password, host, agent, pear: new PearClient(agent) }
}

/** Points the DID at the new host and activates the account there. */
export async function switchOver(old, moved) {
  const { data } = await moved.agent.com.atproto.identity.getRecommendedDidCredentials()
  const { plcClient, plcRotationKey } = old.host.pds.ctx

  const operation = await createUpdateOp(
    await plcClient.getLastOp(old.did),
    plcRotationKey,
    (last) => ({ ...last, ...data }),
  )
  await plcClient.sendOperation(old.did, operation)
  await moved.agent.com.atproto.server.activateAccount()
  statusSettles(moved)
  // A host reuses a DID document that it has just fetched, and ages it on real time.
  await sleep(FORCED_REUSE_MS)
}

export const exportOf = async (account) =>
  Buffer.from(await (await account.pear.exportRepo()).bytes())

/** An export with another manifest, and if they are given, other blocks. */
export async function rewritten(car, change, blocks?) {
  const [manifest, ...rest] = await Array.fromAsync((await readCarStream([car])).blocks)
  const bytes = encode(change(decode(manifest.bytes)))
  const root = { bytes, cid: await cidForCbor(bytes) }
  return Buffer.concat(await Array.fromAsync(writeCarStream(root.cid, [root, ...(blocks ?? rest)])))
}

/** One account, wherever it is. `account` is changed in place to be its session at its present home. */
export class Traveller {
  constructor(account) {
    this.account = account
    this.sessions = new Map([[account.host, { ...account }]])
  }

  async at(host) {
    if (!this.sessions.has(host)) this.sessions.set(host, await arriveAt(host, this.account))
    return this.sessions.get(host)
  }

  /** Moves as the docs say. `carry` takes the private data over. */
  async moveTo(host, carry = async (from, to) => to.pear.importRepo(await exportOf(from))) {
    const [from, to] = [await this.at(this.account.host), await this.at(host)]
    await from.agent.com.atproto.server.deactivateAccount({})
    const result = await carry(from, to)
    await switchOver(from, to)
    Object.assign(this.account, to)
    return result
  }
}
