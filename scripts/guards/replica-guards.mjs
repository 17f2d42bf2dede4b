// The guards of queued writes, in the form of guards.mjs.
const client = (file) => `client/replica/${file}.ts`
const PUSHES = 'server/features/sync/pushes.ts'

export const REPLICA_GUARDS = [
  [PUSHES, 'if (n <= row.last_number) continue', '', 'pushes', 'copies race'],
  [PUSHES, 'isForgotten && n <= resent.through', 'false', 'pushes', 'bounded number'],
  [PUSHES, 'judge.plan(one, seen)', 'judge.plan(one)', 'replica', 'a put that conflicts'],
  [PUSHES, 'await assertFits(write, allowed)', '', 'replica', 'a put that conflicts'],
  [
    'server/features/sync/write-clients.ts',
    '`${did} ${client}`',
    'client',
    'pushes',
    'copies race',
  ],
  [
    'server/upkeep/transfer/export-pages.ts',
    'yield* this.#clients()',
    '',
    'pushes',
    'before a move',
  ],
  [
    client('local-state'),
    'first?.sentAt ? first.base',
    'false ? first.base',
    'replica',
    'counts once',
  ],
  [
    client('feed'),
    "page.hasMore && changes.some(({ action }) => action === 'reset')",
    'false',
    'replica',
    'blink',
  ],
  [
    client('indexed-db'),
    'edit.revision && revision !== from.revision',
    'false',
    'replica',
    'tabs share',
  ],
  [client('indexed-db'), 'if (isRetry) throw error', 'throw error', 'replica', 'opened again'],
  [client('local-state'), 'throw state.error', '', 'replica', 'a store that fails'],
  [client('link'), 'userOf(connection) !== did', 'false', 'replica', 'an ended session'],
]
