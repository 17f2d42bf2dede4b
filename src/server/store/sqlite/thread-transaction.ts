import type { Writer } from '../sql/database.js'
import { hashTopic } from '../sql/signals.js'
import type { Statement } from '../sql/statement.js'
import { SQLITE } from './dialect.js'
import type { SqliteSignals } from './signals.js'
import type { Method, ThreadConnection } from './thread-connection.js'

type Changes = { changes: number }

/** Runs a transaction whose statements and fsync are all on the thread. */
export async function writeOnThread<T>(
  thread: ThreadConnection,
  signals: SqliteSignals,
  change: (tx: Writer) => Promise<T>,
): Promise<T> {
  const topics = new Set<string>()
  let lastWatched: Promise<unknown> | undefined
  let isOver = false

  function send<R>(
    method: Method,
    statement: Pick<Statement<never, unknown>, 'compile'>,
    args: object,
  ): Promise<R> {
    // One branch of a change may go on after another has failed it.
    if (isOver) throw new Error('The transaction has ended')
    const { text, bind } = statement.compile(SQLITE)
    return thread.send(method, text, bind(args))
  }
  const tx: Writer = {
    all: async (statement, args) => send('all', statement, args),
    first: async (statement, args) => send('get', statement, args),
    run: async (statement, args) => (await send<Changes>('run', statement, args)).changes,
    async pipeline(statement, args, ifChanged) {
      // The thread repeats a failure for each later statement, the commit included.
      const done = send<Changes>('run', statement, args)
        .then(({ changes }) => changes && ifChanged?.())
        .catch(() => undefined)
      if (ifChanged) lastWatched = done
    },
    buffer: ({ one }, args, ifChanged) => tx.pipeline(one, args, ifChanged),
    find: ({ one }, key) => tx.all(one, key),
    lock: async () => undefined,
    signal: (topic) => void topics.add(hashTopic(topic)),
  }

  try {
    await thread.send('run', 'begin immediate')
    const result = await change(tx)
    await lastWatched
    await signals.record(tx, [...topics])
    isOver = true
    await thread.send('run', 'commit')
    signals.publish([...topics])
    return result
  } catch (error) {
    isOver = true
    await thread.reset()
    throw error
  }
}
