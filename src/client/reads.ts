import { accountNames } from '../protocol/account-names.js'
import { PearError } from './errors.js'
import type { Memory } from './memory.js'
import { countThroughProxy, queryThroughProxy } from './proxied-queries.js'
import { changesThroughProxy, listThroughProxy } from './proxied-reads.js'
import type { Transport } from './transport.js'
import type {
  ChangePage,
  ChangesParams,
  CountParams,
  ListParams,
  QueryParams,
  RecordCount,
  RecordPage,
} from './types.js'

/** Lists and feeds over several owners: from Pear on the user's host, or else merged here. */
export class Reads {
  constructor(
    private readonly transport: Transport,
    private readonly memory: Memory,
    private readonly options: { sharers?: string[] },
  ) {}

  async list(params: ListParams): Promise<RecordPage> {
    if (params.subjects?.length === 0) return { records: [] }
    if (await this.transport.hasPear()) return this.transport.call('repo.listRecords', { params })
    return listThroughProxy(this.transport, await this.sharers(params.subjects), asNamed(params))
  }

  async query(json: QueryParams): Promise<RecordPage> {
    if (await this.transport.hasPear())
      return this.transport.call('repo.queryRecords', { json, needs: 'queries' })
    await this.assertKnowsSharers(json)
    return queryThroughProxy(this.transport, await this.sharers(json.subjects), asNamed(json))
  }

  async count(json: CountParams): Promise<RecordCount> {
    if (await this.transport.hasPear())
      return this.transport.call('repo.countRecords', {
        json,
        needs: 'queries',
      }) as Promise<RecordCount>
    await this.assertKnowsSharers(json)
    return countThroughProxy(this.transport, await this.sharers(json.subjects), asNamed(json))
  }

  async changes(params: ChangesParams, signal?: AbortSignal): Promise<ChangePage> {
    // An empty list cannot be sent, and would arrive as everyone.
    if (params.subjects?.length !== 0 && (await this.transport.hasPear()))
      return this.transport.call('sync.listChanges', { params, signal })
    return changesThroughProxy(
      this.transport,
      await this.sharers(params.subjects),
      asNamed(params),
      signal,
    )
  }

  /** The DIDs of `subjects`, or of everyone who is known to share with the user. */
  async sharers(subjects?: string[]): Promise<string[]> {
    const names = subjects ?? [
      ...(this.options.sharers ?? []),
      ...(await this.memory.read()).owners,
    ]
    return [
      ...new Set(
        await Promise.all(names.flatMap(accountNames).map((name) => this.transport.resolve(name))),
      ),
    ]
  }

  /** An empty answer would look as if nothing were shared. */
  async assertKnowsSharers({ subjects }: { subjects?: string[] }): Promise<void> {
    if (
      subjects ||
      this.options.sharers ||
      (await this.transport.hasPear()) ||
      (await this.memory.read()).owners.length > 0
    )
      return
    throw new PearError(
      400,
      'HostWithoutPear',
      'Your PDS cannot tell who shares with you. Accept an invite, name subjects, or set sharers',
    )
  }
}

/** Each owner is asked by name, but a call that names nobody must not get what is open to anyone. */
function asNamed<P extends { subjects?: string[] }>(params: P): P {
  return params.subjects ? params : { ...params, namedOnly: true }
}
