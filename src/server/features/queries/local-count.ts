import { type Count, mergeCounts } from '../../../protocol/query-pages.js'
import { isScalar, readerOf, type Scalar } from '../../../protocol/query.js'
import { invalid } from '../../errors.js'
import type { Asked } from './asked.js'
import type { Matcher } from './matcher.js'
import { pathsOf, type Source } from './sources.js'

const MOST = { records: 250_000, bytes: 500_000_000, groups: 1000, groupCharacters: 1_000_000 }
const WITHOUT_INDEX = { records: 10_000, bytes: 40_000_000 }

type Group = { value: Scalar; count: number; sum: number }

/** Adds the owners of counted records to `owners`. */
export async function countSource(
  source: Source,
  asked: Asked,
  matcher: Matcher,
  owners: Set<string>,
): Promise<Count> {
  const [path] = pathsOf(asked)
  const bound = source.isIndexed || path === undefined ? MOST : WITHOUT_INDEX
  const groups = new Map<Scalar, Group>()
  let [records, bytes, characters] = [0, 0, 0]
  const readers = [asked.groupBy, asked.sum].map((one) => (one ? readerOf(one) : undefined))
  for await (const candidate of source.walk()) {
    const { owner, json } = candidate
    if (++records > bound.records || (bytes += json.length) > bound.bytes) {
      if (bound === MOST)
        throw tooLarge(
          `reads at most ${MOST.records} records, or ${MOST.bytes} bytes. Narrow it by an indexed path`,
        )
      const index = JSON.stringify(path!.slice(0, 200).toWellFormed())
      throw invalid(
        `This count would read more than ${bound.records} records or ${bound.bytes} bytes. Count in a replica, or name fewer subjects. Only the records' owner can add the index ${index}, with configureCollection`,
        'IndexNeeded',
      )
    }
    const record = path === undefined ? { value: {} } : await matcher.parse(candidate)
    if (!(await matcher.matches(record))) continue
    owners.add(owner)
    const [field, amount] = readers.map((read) => read?.(record))
    const name = isScalar(field) ? field : null
    if (!groups.has(name)) {
      assertFewGroups(groups.size + 1, (characters += String(name).length))
      groups.set(name, { value: name, count: 0, sum: 0 })
    }
    const group = groups.get(name)!
    group.count++
    if (typeof amount === 'number') group.sum = exact(group.sum + amount)
  }
  const all = [...groups.values()]
  return { ...mergeCounts(all, asked), groups: all }
}

/** For the total of all sources. */
export function checkedCount(count: Count): Count {
  const { groups = [] } = count
  assertFewGroups(
    groups.length,
    groups.reduce((sum, { value }) => sum + String(value).length, 0),
  )
  for (const { sum = 0 } of [count, ...groups]) exact(sum)
  return count
}

function assertFewGroups(count: number, characters: number): void {
  if (count > MOST.groups || characters > MOST.groupCharacters)
    throw tooLarge(
      `has at most ${MOST.groups} groups, with ${MOST.groupCharacters} characters in their values`,
    )
}

function exact(sum: number): number {
  if (Number.isSafeInteger(sum)) return sum
  throw tooLarge('has a sum of at most 2^53 - 1')
}

function tooLarge(limit: string): Error {
  return invalid(`A count ${limit}`, 'CountTooLarge')
}
