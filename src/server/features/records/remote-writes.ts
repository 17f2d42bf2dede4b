import { type LexValue } from '@atproto/lex-data'
import { lexToJson } from '@atproto/lex-json'
import { network } from '../../../../codegen/index.js'
import { cliqueOwner } from '../../../protocol/ids.js'
import { hasEscapes } from '../../../protocol/patch.js'
import type { Caller } from '../../access/callers/caller.js'
import { assertSomeWrite } from '../../access/callers/scopes.js'
import type { Forwarder, JoinListener } from '../../access/forwarder.js'
import { nonsense } from '../../peers/answers.js'
import type { RecordWrite, WriteResult } from './record-writes.js'
import { keyOfSent } from './remote-records.js'

const applyWrites = network.habitat.repo.applyWrites.main

/** Hands writes to their owner's host, which judges them as it would its own accounts'. */
export class RemoteWrites {
  constructor(
    private readonly forwarder: Forwarder,
    private readonly onJoined: JoinListener,
  ) {}

  async apply(caller: Caller, owner: string, writes: RecordWrite[]): Promise<WriteResult[]> {
    for (const { action, collection } of writes)
      if (action === 'put') assertSomeWrite(caller.scopes, collection)
    const body = { repo: owner, writes: writes.map(toWire) }
    const needs = writes.some((one) => 'patch' in one && hasEscapes(one.patch))
      ? 'finding'
      : undefined
    const { results } = await this.forwarder.call(applyWrites, caller, owner, { body, needs })
    if (results.length !== writes.length) throw nonsense()
    for (const [index, { action, collection, rkey }] of writes.entries()) {
      const result = results[index]!
      const key = keyOfSent({ owners: [owner], collection }, result)
      if (key.rkey !== (rkey ?? key.rkey) || (action !== 'delete' && !result.cid)) throw nonsense()
    }
    await this.noteCliques(caller, owner, writes)
    return results
  }

  /** So that the writer's own list has what they have just put into a clique. */
  async noteCliques(caller: Caller, owner: string, writes: RecordWrite[]): Promise<void> {
    const used = new Map<string, string>()
    for (const write of writes) {
      const clique =
        'grantees' in write && (write.grantees?.[0] as { clique?: string } | undefined)?.clique
      if (clique && cliqueOwner(clique) === owner) used.set(write.collection, clique)
    }
    for (const [collection, clique] of used) await this.onJoined(caller.did, clique, [collection])
  }
}

function toWire({ action, ...fields }: RecordWrite): unknown {
  const given = Object.entries(fields).filter(
    ([name, value]) => value !== undefined && name !== 'repo',
  )
  const $type = `${applyWrites.nsid}#${action === 'put' ? 'update' : action}`
  return lexToJson({ ...Object.fromEntries(given), $type } as LexValue)
}
