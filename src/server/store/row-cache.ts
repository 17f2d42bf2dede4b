import type { BufferedWrite, Lookup, Writer } from './sql/database.js'
import type { Dialect } from './sql/dialect.js'
import type { Statement } from './sql/statement.js'

type Row = Record<string, unknown>
type AnyLookup = Pick<Lookup<object, unknown>, 'table' | 'columns' | 'isKeyOnly'>

/**
 * A transaction that remembers what `find` has read, so that rows can be prefetched for a whole batch of writes.
 * Every statement passes through here and drops what it may have changed, so no feature has to.
 */
export class RowCache {
  /** Rises with each statement that may have changed a row. */
  writeCount = 0
  readonly tx: Writer
  readonly #found = new Map<AnyLookup, Map<string, Promise<unknown[]>>>()

  constructor(
    private readonly inner: Writer,
    private readonly dialect: Dialect,
  ) {
    this.tx = {
      ...inner,
      all: (statement, args) => inner.all(this.#noted(statement), args),
      first: (statement, args) => inner.first(this.#noted(statement), args),
      run: (statement, args) => inner.run(this.#noted(statement), args),
      pipeline: (statement, args, ifChanged) =>
        inner.pipeline(this.#noted(statement), args, ifChanged),
      buffer: (batch, row, ifAnyChanged) => {
        this.#noteRow(batch, row as Row)
        return inner.buffer(batch, row, ifAnyChanged)
      },
      find: (lookup, key) => this.#find(lookup, key),
    }
  }

  #find<P extends object, R>(lookup: Lookup<P, R>, key: P): Promise<R[]> {
    const found = this.#found.get(lookup) ?? new Map<string, Promise<unknown[]>>()
    const id = idOf(lookup, key as Row)
    const rows = found.get(id) ?? this.inner.find(lookup, key)
    this.#found.set(lookup, found.set(id, rows))
    return rows as Promise<R[]>
  }

  #noted<P, R>(statement: Statement<P, R>): Statement<P, R> {
    const { isRead, table } = statement.compile(this.dialect)
    if (isRead) return statement
    this.writeCount++
    for (const lookup of this.#found.keys())
      if (table === undefined || lookup.table === table) this.#found.delete(lookup)
    return statement
  }

  /** A batch changes one row whose key is known, so what was found at other keys still holds. */
  #noteRow({ table }: Pick<BufferedWrite<object>, 'table'>, row: Row): void {
    this.writeCount++
    for (const [lookup, found] of this.#found) {
      if (lookup.table !== table) continue
      if (lookup.isKeyOnly) found.set(idOf(lookup, row), Promise.resolve([row]))
      else found.delete(idOf(lookup, row))
    }
  }
}

function idOf({ columns }: AnyLookup, row: Row): string {
  return columns.map((column) => row[column]).join(' ')
}
