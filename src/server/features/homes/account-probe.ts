import type { Host } from '../../host/host.js'
import { withDeadline } from '../../util/async.js'

/** `unknown` is an outage, or any answer that is not a clear yes or no. */
export type Presence = 'active' | 'inactive' | 'gone' | 'unknown'

const CALL_MS = 5000

/** Asks the PDS that a DID names whether it has that account. */
export async function probeAccount(
  host: Pick<Host, 'accounts' | 'origin' | 'outbound'>,
  did: string,
  origin: string,
): Promise<Presence> {
  if (origin === host.origin) {
    const account = await host.accounts.getFresh(did)
    return !account ? 'gone' : account.status === 'active' ? 'active' : 'inactive'
  }
  const path = `/xrpc/com.atproto.sync.getRepoStatus?did=${encodeURIComponent(did)}`
  try {
    const { status, body } = await withDeadline(CALL_MS, (signal) =>
      host.outbound.send({ origin, path, signal }),
    )
    const answer = JSON.parse(body.toString())
    if (status === 400 && answer.error === 'RepoNotFound') return 'gone'
    if (status !== 200 || answer.did !== did) return 'unknown'
    return answer.active ? 'active' : answer.status === 'deleted' ? 'gone' : 'inactive'
  } catch {
    return 'unknown'
  }
}
