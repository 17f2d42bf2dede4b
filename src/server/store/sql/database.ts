import type { Dialect } from './dialect.js'
import type { Signals } from './signals.js'
import type { Statement } from './statement.js'

export interface Reader {
  all<P extends object, R>(statement: Statement<P, R>, args: NoInfer<P>): Promise<R[]>
  first<P extends object, R>(statement: Statement<P, R>, args: NoInfer<P>): Promise<R | undefined>
}

export interface Writer extends Reader {
  /** Resolves to the number of rows changed. */
  run<P extends object>(statement: Statement<P, unknown>, args: NoInfer<P>): Promise<number>
  /** As `run`, but it may resolve before the row is written. Later statements see it, and a failure fails the commit. */
  pipeline<P extends object>(
    statement: Statement<P, unknown>,
    args: NoInfer<P>,
    ifChanged?: () => void,
  ): Promise<unknown>
  /** As `pipeline`, for a change that can share one statement with others of its kind. */
  buffer<P extends object>(
    batch: BufferedWrite<P>,
    args: NoInfer<P>,
    ifAnyChanged?: () => void,
  ): Promise<unknown>
  /** As `all`, for a read that can share one statement with others of its kind. */
  find<P extends object, R>(lookup: Lookup<P, R>, key: NoInfer<P>): Promise<R[]>
  /** Holds off other writers of this name until the commit. */
  lock(name: string): Promise<void>
  /** Wakes the topic's waiters, in every process, after the commit. */
  signal(topic: string): void
}

/** Inserts or updates one row for each call. Those that wait are written before any other statement. */
export interface BufferedWrite<P> {
  table: string
  /** Of rows with the same key, only the last is written. Without it, each row is. */
  keyOf?(row: P): string
  one: Statement<P, unknown>
  /** Takes the arguments of each, as a JSON array. */
  many: Statement<{ rows: string }, unknown>
}

export interface Lookup<P, R> {
  table: string
  columns: string[]
  /** It tells only whether the row is there. */
  isKeyOnly?: boolean
  /** As that of a statement. */
  readonly content?: string
  one: Statement<P, R>
  /** Takes a JSON array that has, for each key, a number and then its columns. Each row comes with that number. */
  many: Statement<{ keys: string }, R & { asked: string }>
}

export interface WriteOptions {
  /** False lets the commit return before it is on disk. */
  durable?: boolean
  /** One step of a long job. On SQLite it runs on another thread, where each answer that it waits for costs a turn of the event loop. */
  isBulk?: boolean
  /** It may take long. On SQLite no earlier transaction then waits for it, to share its commit. */
  mayBeLong?: boolean
  /** Its statements take as long as the store is large, so the usual time limit is lifted. */
  isSlow?: boolean
}

export interface Database extends Reader {
  readonly dialect: Dialect
  readonly signals: Signals
  /** Runs reads against one unchanging state. */
  snapshot<T>(read: (tx: Reader) => Promise<T>): Promise<T>
  /** Runs a transaction. It must wait for nothing but `tx`: on SQLite, all writers wait for it. */
  write<T>(change: (tx: Writer) => Promise<T>, options?: WriteOptions): Promise<T>
  /** What is wrong with the files, where the database lets a client check that. */
  findDamage(): Promise<string[]>
  /** Whether an erasure has left traces that `scrub` would clear. */
  needsScrub(): Promise<boolean>
  /** Clears deleted data out of the log and the file, where the database lets a client do that. */
  scrub(atAnySize?: boolean): Promise<void>
  close(): Promise<void>
}
