// The guards of queries and versions, in the form of guards.mjs.
const feature = (file) => `server/features/${file}.ts`
const PAST = 'server/access/past-access.ts'

export const QUERY_GUARDS = [
  [
    feature('queries/candidates'),
    'and ${mayRead(target, presentWorld(p, dialect))}',
    '',
    'queries',
    'change no page',
  ],
  [feature('queries/candidates'), 'r.taken_down = 0 and', '', 'queries', 'change no page'],
  [feature('queries/local-count'), '++records > bound.records', 'false', 'queries', 'bounded work'],
  [
    feature('queries/remote-queries'),
    'owners: subjects',
    'owners: [reader]',
    'queries',
    'passes off',
  ],
  [
    feature('indexes/term-rows'),
    'await tx.post(deleteTerm, { ...one, owner, rkey })',
    ';',
    'queries',
    'agree',
  ],
  [
    'server/store/sqlite/vacuum.ts',
    'db.exec(${JSON.stringify(DROP_DELETED_TOKENS)})',
    '',
    'search',
    'no token',
  ],
  [
    feature('queries/word-matches'),
    'all.length < SEARCH.mostMatches',
    'true',
    'search',
    'clustered',
  ],
  [feature('indexes/word-rows'), 'part > 0;', 'false;', 'search', 'loses them'],
  ['server/store/later-schemas.ts', '"ready":[],', '', 'search', 'were terms'],
  [PAST, 'and ${mayRead(target, then)}', '', 'versions', 'edited out'],
  [PAST, 'and m.since <= v.at', '', 'versions', 'edited out'],
  [PAST, 'or not ${isUnchanged}', '', 'versions', 'edited out'],
  [PAST, 'and ${isTraced}', '', 'versions', 'edited out'],
  [PAST, '>= ${sql.lit(RANK.writer)}', '>= 0', 'versions', 'undoes a mistake'],
  [PAST, 'v.taken_down = 0 and', '', 'versions', 'a takedown'],
  [
    feature('sync/history-pruning'),
    '${int(p.keepsEntries)} = 1',
    'false',
    'versions',
    'edited out',
  ],
  [
    'server/upkeep/transfer/merge/traced-merge.ts',
    'await remove.versions(caller.scopes)',
    '',
    'versions',
    'a purge moves',
  ],
]
