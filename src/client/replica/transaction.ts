import type { Patch } from '../../protocol/patch.js'
import type { Asked, NewWrite } from '../engine/drafts.js'
import type { Engine } from '../engine/engine.js'
import { toJson } from '../values.js'
import { creating, deleting, patching } from './new-writes.js'
import type { PatchFor } from './paths.js'
import { INSIDE, type Replica } from './replica.js'
import type { CreateOptions, DeleteOptions, PatchOptions, Writable } from './types.js'

/** Collects writes, as a replica's methods of the same names take them. None shows before the function returns. */
export interface Transaction {
  /** Gives the new record's URI at once, for the other writes to use. */
  create<T>(replica: Replica<T>, value: NoInfer<Writable<T>>, options?: CreateOptions): string
  put<T>(replica: Replica<T>, uri: string, value: NoInfer<Writable<T>>): void
  patch<T, const P extends Patch>(
    replica: Replica<T>,
    uri: string,
    patch: PatchFor<NoInfer<T>, P>,
    options?: PatchOptions,
  ): void
  delete<T>(replica: Replica<T>, uri: string, options?: DeleteOptions): void
}

export async function transact<Result>(
  user: string,
  collect: (tx: Transaction) => Result,
): Promise<Result> {
  const writes: NewWrite[] = []
  const engines = new Set<Engine>()
  let isOver = false
  const add = <T>(replica: Replica<T>, asked: Asked): void => {
    if (isOver)
      throw new TypeError('The transaction is over. Its function must not wait for anything')
    const { engine, did, newWrite } = replica[INSIDE]()
    if (did !== user || engines.add(engine).size > 1)
      throw new TypeError('The replicas of a transaction must all be of one client and one store')
    // A copy, since the function may change the value before it returns.
    writes.push(newWrite(toJson(asked, (blob) => blob) as Asked))
  }
  const result = collect({
    create(replica, value, options) {
      const { engine, collection } = replica[INSIDE]()
      const asked = creating(user, collection, value, options)
      add(replica, asked)
      return engine.state.addressOf(asked.uri)
    },
    put: (replica, uri, value) => add(replica, { action: 'put', uri, value }),
    patch: (replica, uri, patch, options) => add(replica, patching(uri, patch, options)),
    delete: (replica, uri, options) => add(replica, deleting(uri, options)),
  })
  isOver = true
  if (result instanceof Promise) {
    result.catch(() => undefined)
    throw new TypeError("A transaction's function must not be async, so nothing was written")
  }
  for (const engine of engines) await engine.write(writes, 'transaction')
  return result
}
