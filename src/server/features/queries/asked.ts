import type { LexMap } from '@atproto/lex-data'
import { lexToJson } from '@atproto/lex-json'
import { isMap } from '../../../protocol/json.js'
import type { QueryCursor, QueryPosition } from '../../../protocol/query-pages.js'
import { type ParsedQuery, parseQuery, type Query, QueryError } from '../../../protocol/query.js'
import { invalid, invalidCursor } from '../../errors.js'
import { checkDataModel } from '../../formats/data-model.js'
import { parseCollection } from '../../formats/identifiers.js'
import { parseJson } from '../../peers/answers.js'
import type { ReadableRecord } from '../records/record-query.js'

const LONGEST_PATH = 1000
/** A sort key of three paths. */
const LONGEST_KEY = 1600

/** A query or a count, as its caller gave it and as parsed. */
export interface Asked extends Query, ParsedQuery {
  collection: string
  subjects?: string[]
  namedOnly?: boolean
  sum?: string
  groupBy?: string
  /** A count walks all of an index's matches, so their order does not matter. */
  isCount?: boolean
}

/** A record that has passed the rule and the query, with its place in the result. */
export type Found = ReadableRecord & QueryPosition

export function parseAsked(
  input: Omit<Asked, keyof ParsedQuery | 'where' | 'compare' | 'sort'> & {
    where?: object
    compare?: object
    sort?: string
    thenBy?: string[]
  },
): Asked {
  const { subjects, search, thenBy = [], namedOnly, sum, groupBy } = input
  if (thenBy.length > 0 && !input.sort) throw invalid('thenBy needs sort')
  const sort = input.sort && [input.sort, ...thenBy]
  const compare = input.compare as Query['compare']
  const where = input.where && (lexToJson(input.where as LexMap) as Query['where'])
  if (Object.keys(where ?? {}).some((path) => path.length > LONGEST_PATH))
    throw invalid(`A path in where has at most ${LONGEST_PATH} characters`)
  try {
    const query = { where, search, sort, compare }
    return {
      collection: parseCollection(input.collection),
      subjects,
      namedOnly,
      sum,
      groupBy,
      ...query,
      ...parseQuery(query),
    }
  } catch (error) {
    throw error instanceof QueryError ? invalid(error.message.toWellFormed()) : error
  }
}

export function isPosition(value: unknown): value is QueryPosition {
  return (
    isMap(value) &&
    [value.key, value.rkey, value.owner].every(
      (part) => typeof part === 'string' && part.length <= LONGEST_KEY && !part.includes('\0'),
    )
  )
}

export function positionOf({ key, rkey, owner }: QueryPosition): QueryPosition {
  return { key, rkey, owner }
}

export function parseQueryCursor(text = '{}'): QueryCursor {
  const cursor = parseJson(Buffer.from(text))
  if (!isMap(cursor)) throw invalidCursor()
  const { after, state } = cursor
  if ((after !== undefined && !isPosition(after)) || (state !== undefined && !isMap(state)))
    throw invalidCursor()
  checkDataModel(cursor, 'cursor')
  return { after: after && positionOf(after), state }
}
