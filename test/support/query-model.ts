// Queries as the docs state them, written naively and sharing nothing with the product.

const at = (value, path) =>
  path
    .split('.')
    .reduce(
      (parent, key) =>
        parent && typeof parent === 'object' && !Array.isArray(parent) && Object.hasOwn(parent, key)
          ? parent[key]
          : undefined,
      value,
    )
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
const collator = new Intl.Collator('en', { sensitivity: 'base' })
const stringsOf = (value) =>
  typeof value === 'string'
    ? [value]
    : Object.entries(value ?? {}).flatMap(([key, inner]) =>
        key === '$type' ? [] : stringsOf(inner),
      )

/** `records` are in the order of listRecords. */
export function naiveQuery(records, { where = {}, search = '', sort }) {
  const found = records.filter(({ value }) => {
    const words = stringsOf(value).flatMap((text) => text.split(/[ ,.\0-]/))
    return (
      search
        .split(' ')
        .every((word) => !word || words.some((one) => collator.compare(one, word) === 0)) &&
      Object.entries(where).every(([path, test]) =>
        test && typeof test === 'object'
          ? Object.entries(test).every(([name, operand]) =>
              OPERATORS[name](at(value, path), operand),
            )
          : at(value, path) === test,
      )
    )
  })
  if (!sort) return found
  const rank = (field) => ({ number: 0, string: 1, boolean: 2 })[typeof field] ?? 3
  return found.toSorted((first, second) => {
    const [a, b] = [first, second].map(({ value }) => at(value, sort.replace(/^-/, '')))
    return rank(a) - rank(b) || (rank(a) === 3 ? 0 : compare(a, b) * (sort[0] === '-' ? -1 : 1))
  })
}

export function naiveCount(records, { sum, groupBy, ...query }) {
  const total = (some) => ({
    count: some.length,
    sum: some
      .map(({ value }) => at(value, sum))
      .filter(Number.isInteger)
      .reduce((a, b) => a + b, 0),
  })
  const found = naiveQuery(records, query)
  const nameOf = ({ value }) =>
    typeof at(value, groupBy) === 'object' ? null : (at(value, groupBy) ?? null)
  return {
    ...total(found),
    groups: new Map([...Map.groupBy(found, nameOf)].map(([name, some]) => [name, total(some)])),
  }
}

export const PATHS = ['a', 'b', 'deep.c', "x'; --"]
const WORDS = ['oat', 'Milk', 'crème', 'CREME', 'Straße', 'Ωμέγα']
const SCALARS = [
  0,
  1,
  2,
  -1,
  -300,
  2 ** 40,
  '',
  'a',
  'ab',
  'B',
  'a\0',
  '\uff5e',
  '🍐',
  true,
  false,
  null,
]

export function randomValue({ pick, chance, int }) {
  const field = () =>
    chance(0.15) ? undefined : chance(0.2) ? [pick(SCALARS), pick(SCALARS)] : pick(SCALARS)
  const text = Array.from({ length: int(4) }, () => pick(WORDS)).join(pick([' ', ', ', '-']))
  return {
    a: field(),
    b: int(4),
    deep: chance(0.9) ? { c: field() } : 5,
    "x'; --": field(),
    notes: [text],
  }
}

export function randomQuery({ pick, chance, int }) {
  const test = () => {
    const name = pick([undefined, ...Object.keys(OPERATORS)])
    const bound = () => pick(SCALARS.filter((one) => one !== null))
    if (!name) return pick(SCALARS)
    if (name === 'exists') return { exists: chance(0.5) }
    if (name === 'in') return { in: Array.from({ length: int(5) }, () => pick(SCALARS)) }
    return name[0] === 'g' && chance(0.3)
      ? { [name]: bound(), lte: bound() }
      : { [name]: /ne|has/.test(name) ? pick(SCALARS) : bound() }
  }
  return {
    where: Object.fromEntries(
      Array.from({ length: pick([0, 1, 1, 1, 2]) }, () => [pick(PATHS), test()]),
    ),
    search: Array.from({ length: pick([0, 0, 0, 1, 2]) }, () =>
      pick([...WORDS, 'strasse', 'ωμεγα']),
    ).join(' '),
    sort: chance(0.6) ? pick(['', '-']) + pick(PATHS) : undefined,
  }
}
