// Queries as the docs state them, written naively and sharing nothing with the product.

function at(record, path) {
  if (path[0] === '$') return record[path.slice(1)]
  return path
    .split(/(?<!\\)\./)
    .map((key) => key.replaceAll('\\.', '.'))
    .reduce(
      (parent, key) =>
        parent && typeof parent === 'object' && !Array.isArray(parent) && Object.hasOwn(parent, key)
          ? parent[key]
          : undefined,
      record.value,
    )
}

const plain = (text) =>
  text
    .normalize('NFKD')
    .replace(
      /(?<=[\p{sc=Latin}\p{sc=Greek}\p{sc=Cyrillic}\p{sc=Arabic}])\p{M}+|\p{Emoji_Modifier}/gu,
      '',
    )
    .toUpperCase()
    .replaceAll('Œ', 'OE')
    .toLowerCase()
    .normalize('NFC')

const NO_TIME = { rank: 1.5 }
function seen(value, how) {
  if (value instanceof Date) value = value.toISOString()
  if (Array.isArray(value)) return value.map((item) => seen(item, how))
  if (typeof value !== 'string' || !how) return value
  if (how === 'text') return plain(value)
  if (!/^\d{4}-/.test(value)) return NO_TIME
  return new Date(value).toISOString() + (/\.\d{3}(\d+)/.exec(value)?.[1] ?? '').padEnd(3, '0')
}

const compare = (a, b) =>
  typeof a === 'string' ? Buffer.compare(Buffer.from(a), Buffer.from(b)) : a - b
const ordered = (isRight) => (field, operand) =>
  typeof field === typeof operand && isRight(compare(field, operand))
const OPERATORS = {
  ne: (field, operand) =>
    operand === null ? field != null : typeof field === typeof operand && field !== operand,
  in: (field, operand) => operand.includes(field),
  gt: ordered((order) => order > 0),
  gte: ordered((order) => order >= 0),
  lt: ordered((order) => order < 0),
  lte: ordered((order) => order <= 0),
  has: (field, operand) => Array.isArray(field) && field.includes(operand),
  exists: (field, operand) => (field !== undefined) === operand,
}
const stringsOf = (value) =>
  typeof value === 'string'
    ? [value]
    : Object.entries(value ?? {}).flatMap(([key, inner]) =>
        key === '$type' ? [] : stringsOf(inner),
      )

function hasWord(value, given) {
  const [texts, word] = [stringsOf(value).map(plain), plain(given.replace('*', ''))]
  if (/[\p{sc=Thai}\p{sc=Han}\p{sc=Katakana}\p{sc=Khmer}\p{Emoji_Presentation}]/u.test(word))
    return texts.some((text) => text.includes(word))
  const words = texts.flatMap((text) => text.split(/[ ,.:+\0-]/))
  return words.some((one) => (given.endsWith('*') ? one.startsWith(word) : one === word))
}

/** `records` are in the order of listRecords. */
export function naiveQuery(records, { where = {}, search = '', sort = [], compare: ways = {} }) {
  const how = (path) => (path === '$receivedAt' ? 'time' : ways[path])
  const fieldOf = (record, path) => seen(at(record, path), how(path))
  const passes = (record, [path, test]) =>
    Object.entries(test?.constructor === Object ? test : { in: [test] }).every(([name, operand]) =>
      OPERATORS[name](fieldOf(record, path), seen(operand, how(path))),
    )
  const found = records.filter(
    (record) =>
      search.split(' ').every((word) => !word || hasWord(record.value, word)) &&
      Object.entries(where).every((condition) => passes(record, condition)),
  )
  const rank = (field) => field?.rank ?? { number: 0, string: 1, boolean: 2 }[typeof field] ?? 3
  const byPath = (first, second, path) => {
    const [a, b] = [first, second].map((record) => fieldOf(record, path.replace(/^-/, '')))
    const isTie = rank(a) === 3 || a === NO_TIME
    return rank(a) - rank(b) || (isTie ? 0 : compare(a, b) * (path[0] === '-' ? -1 : 1))
  }
  return found.toSorted((a, b) =>
    [sort].flat().reduce((order, path) => order || byPath(a, b, path), 0),
  )
}

export function naiveCount(records, { sum, groupBy, ...query }) {
  const total = (some) => ({
    count: some.length,
    sum: some
      .map((record) => at(record, sum))
      .filter(Number.isInteger)
      .reduce((a, b) => a + b, 0),
  })
  const found = naiveQuery(records, query)
  const nameOf = (record) =>
    typeof at(record, groupBy) === 'object' ? null : (at(record, groupBy) ?? null)
  return {
    ...total(found),
    groups: new Map([...Map.groupBy(found, nameOf)].map(([name, some]) => [name, total(some)])),
  }
}

export const PATHS = ['a', 'b', 'deep.c', "x'; --", 'deep.ann\\.test', '$createdBy', '$receivedAt']
/** It has an index of its own, wherever `PATHS` have theirs. */
export const WHOLE_SORT = { sort: ['b', '-a'], compare: { a: 'text' } }

const WORDS = 'oat oatmeal Milk crème CREME Straße Ωμέγα Œufs Ёлка مَكْتَبَة tomatoes पानी'.split(' ')
const UNSPACED = 'ซื้อไข่ที่ตลาด ตลก パンを買う パソコン ﾊﾝｶﾁ 牛奶 奶牛 ទៅផ្សារ 🎂 👍🏽🍐'.split(' ')
const SOUGHT = [
  ...WORDS,
  ...'strasse ωμεγα oeufs елка مكتبة o* oat* oatm* tomato* tomatoes* crè* ωμ* पा*'.split(' '),
  ...'ตลาด ตล ไ パン ハン 牛奶 牛 ផ្សារ 🎂 👍 🍐'.split(' '),
]
const TIMES = [
  '2030-01-01',
  '2030-01-01T00:00:00.000Z',
  '2030-01-01T01:30:00+02:00',
  '2029-12-31T19:00:00.5-05:00',
  '1969-07-20T20:17:40.000123Z',
]
const OTHERS = [0, 1, 2, -1, -300, 2 ** 40, true, false, null]
const TEXTS = ['', 'a', 'A', 'ab', 'Äb', 'B', 'a\0', '\uff5e', '🍐']
const SCALARS = [...OTHERS, ...TEXTS, ...TIMES]

export function randomValue({ pick, chance, int }) {
  const field = () =>
    chance(0.15) ? undefined : chance(0.2) ? [pick(SCALARS), pick(SCALARS)] : pick(SCALARS)
  const words = Array.from({ length: int(7) }, () => pick([...WORDS, ...UNSPACED]))
  return {
    a: field(),
    b: int(4),
    deep: chance(0.9) ? { c: field(), 'ann.test': field() } : 5,
    "x'; --": field(),
    notes: [words.join(pick([' ', ', ', '-']))],
  }
}

/** `records` give the authors and the times of arrival that there are. */
export function randomQuery({ pick, chance, int }, records) {
  const ways = PATHS.filter((path) => path[0] !== '$' && chance(0.5))
  const compare = Object.fromEntries(ways.map((path) => [path, pick(['text', 'time'])]))
  const testOf = (path) => {
    const strings = compare[path] === 'time' ? [] : TEXTS
    const values =
      path[0] === '$'
        ? records.map((record) => at(record, path))
        : [...OTHERS, ...strings, ...TIMES, new Date('2030-01-01')]
    const name = pick([undefined, ...Object.keys(OPERATORS)])
    const bound = () => pick(values.filter((one) => one !== null))
    if (!name) return pick(values)
    if (name === 'exists') return { exists: chance(0.5) }
    if (name === 'in') return { in: Array.from({ length: int(5) }, () => pick(values)) }
    return name[0] === 'g' && chance(0.3)
      ? { [name]: bound(), lte: bound() }
      : { [name]: /ne|has/.test(name) ? pick(values) : bound() }
  }
  const several = (counts, make) => Array.from({ length: pick(counts) }, make)
  const sorts = several([0, 0, 1, 1, 2, 3], () => pick(['', '-']) + pick(PATHS))
  const isWhole = chance(0.15)
  if (isWhole) Object.assign(compare, WHOLE_SORT.compare, { b: undefined })
  return {
    where: Object.fromEntries(
      several([0, 0, 1, 1, 2], () => pick(PATHS)).map((path) => [path, testOf(path)]),
    ),
    search: several([0, 0, 0, 1, 1, 2], () => pick(SOUGHT)).join(' '),
    sort: isWhole ? WHOLE_SORT.sort : sorts.length > 1 ? sorts : sorts[0],
    compare,
  }
}
