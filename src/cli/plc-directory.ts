import type { PlcOperation } from '../server/formats/plc.js'
import { messageOf } from '../server/util/message-of.js'
import { originOf } from './agent.js'

export const PUBLIC_PLC = 'https://plc.directory'
const CALL_MS = 30_000

/** A PLC directory, for commands that run without a PDS. */
export class PlcDirectory {
  readonly origin: string

  constructor(url = PUBLIC_PLC) {
    this.origin = originOf(url)
  }

  /** What the DID says now. */
  async last(did: string): Promise<PlcOperation> {
    const response = await this.#fetch(`${did}/log/last`)
    if (response.status === 404)
      throw new Error(`${this.origin} does not know ${did}. Check the DID, and --plc`)
    const found = response.ok && (await response.json().catch(() => undefined))
    if (!found?.type) throw this.#failure(`status ${response.status}, with no operation`)
    if (found.type !== 'plc_operation') throw new Error(`${did} has been ended, or is not a home`)
    return found
  }

  /** A failure may hide a success, so only `last` tells whether it took effect. */
  async send(did: string, operation: PlcOperation): Promise<void> {
    const response = await this.#fetch(did, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(operation),
    })
    if (response.ok) return
    const answer = await response.json().catch(() => undefined)
    throw this.#failure(answer?.message ?? `status ${response.status}`)
  }

  #fetch(path: string, init?: RequestInit): Promise<Response> {
    const signal = AbortSignal.timeout(CALL_MS)
    return fetch(`${this.origin}/${path}`, { ...init, signal }).catch((error) => {
      throw this.#failure(messageOf(error.cause ?? error))
    })
  }

  #failure(cause: string): Error {
    return new Error(`The call to the PLC directory at ${this.origin} failed: ${cause}`)
  }
}
