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
  post<P extends object>(
    statement: Statement<P, unknown>,
    args: NoInfer<P>,
    ifChanged?: () => void,
  ): Promise<unknown>
  /** As `post`, for a change that can share one statement with others of its kind. */
  gather<P extends object>(
    batch: Batch<P>,
    args: NoInfer<P>,
    ifAnyChanged?: () => void,
  ): Promise<unknown>
  /** As `all`, for a read that can share one statement with others of its kind. */
  find<P extends object, R>(lookup: Lookup<P, R>, key: NoInfer<P>): Promise<R[]>
  /** Holds off other writers of this name until the commit. */
  lock(name: string): Promise<void>
  /** Takes those of the locks that are free, and resolves to their names. */
  lockIfFree(names: string[]): Promise<string[]>
  /** Wakes the topic's waiters, in every process, after the commit. */
  signal(topic: string): void
}

export interface Batch<P> {
  /** What has been gathered is written before any statement that names this table. */
  table: string
  one: Statement<P, unknown>
  /** Takes the arguments of each, as a JSON array. */
  many: Statement<{ rows: string }, unknown>
}

export interface Lookup<P, R> {
  columns: string[]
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
