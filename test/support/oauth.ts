import { PearClient } from 'pear-pds/client'
import { freePort } from 'pear-pds/testing'
import { signInWithOAuth } from './sign-in.mjs'

/** `consent` goes through the PDS's own pages. By default plain requests do. */
export async function signInApp(plcUrl, scope, account, consent?) {
  const { session, nonces } = await signInWithOAuth(
    plcUrl,
    scope,
    { ...account, redirectPort: await freePort() },
    consent,
  )
  return { session, nonces, pear: new PearClient(session) }
}
