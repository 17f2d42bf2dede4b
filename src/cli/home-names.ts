import { accountName } from '../protocol/account-names.js'

/** A home's DID, as people paste it. A home has no handle. */
export function parseHome(typed: string): string {
  const did = accountName(typed).toLowerCase()
  if (/^did:plc:[a-z2-7]{24}$/.test(did)) return did
  throw new Error(`"${typed}" is not a home's DID, which is did:plc: and 24 letters and digits`)
}
