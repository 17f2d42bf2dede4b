import { AtpAgent } from '@atproto/api'
import { createUpdateOp } from '@did-plc/lib'
import { PearClient } from 'pear-pds/client'
import { statusSettles } from './helpers.js'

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
  await statusSettles()
}
