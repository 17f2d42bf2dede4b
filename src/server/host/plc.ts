import type { AppContext } from '@atproto/pds'
import { XRPCError } from '@atproto/xrpc-server'
import { type PlcOperation, type PlcTerms, signOperation } from '../formats/plc.js'
import { withDeadline } from '../util/async.js'

const CALL_MS = 8000

/** The directory has read an operation, and will never take it. */
export class PlcRefusal extends XRPCError {
  constructor(cause: unknown) {
    super(502, 'The PLC directory has refused the change', 'UpstreamFailure', { cause })
  }
}

/** The PLC directory, and the key with which the PDS changes DIDs there. */
export class Plc {
  constructor(private readonly ctx: AppContext) {}

  /** The rotation keys that this host lists, as the PDS does for its accounts. */
  get hostKeys(): string[] {
    const { recoveryDidKey } = this.ctx.cfg.identity
    return [...(recoveryDidKey ? [recoveryDidKey] : []), this.ctx.plcRotationKey.did()]
  }

  mayChange({ rotationKeys }: PlcOperation): boolean {
    return rotationKeys.includes(this.ctx.plcRotationKey.did())
  }

  sign(terms: PlcTerms, previous?: PlcOperation): Promise<PlcOperation> {
    return signOperation(terms, this.ctx.plcRotationKey, previous)
  }

  /** Undefined if the DID does not exist, has been ended, or is in the directory's first format. */
  async last(did: string): Promise<PlcOperation | undefined> {
    const found = await withDeadline(CALL_MS, () => this.ctx.plcClient.getLastOp(did)).catch(
      (error) => (error?.status === 404 ? undefined : Promise.reject(plcDown(error))),
    )
    return found?.type === 'plc_operation' ? found : undefined
  }

  /** A failure may hide a success, so only `last` tells whether it took effect. */
  async send(did: string, operation: PlcOperation): Promise<void> {
    await withDeadline(CALL_MS, () => this.ctx.plcClient.sendOperation(did, operation)).catch(
      (error) => Promise.reject(error?.status === 400 ? new PlcRefusal(error) : plcDown(error)),
    )
  }
}

function plcDown(cause: unknown): XRPCError {
  return new XRPCError(502, 'The PLC directory does not answer. Try again', 'UpstreamFailure', {
    cause,
  })
}
