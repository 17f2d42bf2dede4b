import { XRPCError } from '@atproto/xrpc-server'

/**
 * Ends a transaction that has met work too slow to do under the owner's lock. The writer does that
 * work with no lock held, and starts the transaction again. No caller gets this error.
 * It has a refusal's status so that, like one, it leaves the other writes of a shared commit alone.
 */
export class Unprepared extends XRPCError {
  constructor() {
    super(400, 'The write needs work outside its transaction')
  }
}
