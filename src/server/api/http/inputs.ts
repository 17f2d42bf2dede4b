// Reads a call's parameters and JSON input as real apps send them, and checks them by the lexicon.
import type { IncomingMessage } from 'node:http'
import { type JsonValue, jsonToLex } from '@atproto/lex-json'
import { l } from '@atproto/lex-schema'
import { invalid } from '../../errors.js'
import type { Directory } from '../../peers/directory.js'
import { messageOf } from '../../util/message-of.js'
import { isObject, resolveAccountFields } from './account-fields.js'
import type { JsonBody } from './request-body.js'

type Fields = Record<string, unknown>
type Schema = l.Query | l.Procedure

// Forms and Go clients send these for "none". An empty swapRecord or expiresAt is still refused,
// since dropping one would drop a condition.
const BLANKS = Object.entries({ rkey: '', grantees: null, members: null, validate: null })

export function queryOf({ url = '' }: IncomingMessage): URLSearchParams {
  const start = url.indexOf('?')
  return new URLSearchParams(start < 0 ? '' : url.slice(start + 1))
}

export async function readParams(
  schema: Schema,
  query: URLSearchParams,
  directory: Directory,
): Promise<Fields> {
  const { shape } = schema.parameters
  const fields: Fields = {}
  let present = 0
  let bit = 1
  for (const name in shape) {
    const values = query.getAll(name).filter(Boolean)
    if (values.length > 0) {
      fields[name] = name === 'did' && values.length === 1 ? values[0] : values
      present += bit
    }
    bit *= 2
  }
  if (bit === 1) return fields
  await resolveAccountFields(fields, directory)
  const pairs: [string, string][] = []
  for (const name in fields) {
    const values = fields[name] as string | string[]
    if (typeof values === 'string') pairs.push([name, values])
    else for (const value of values) pairs.push([name, value])
  }
  try {
    return narrowed(schema.parameters, fields, present).fromURLSearchParams(pairs)
  } catch (error) {
    throw invalid(`Invalid ${schema.nsid} params: ${messageOf(error)}`)
  }
}

export async function readJsonInput(
  schema: l.Validator,
  { fields, pause }: JsonBody,
  directory: Directory,
): Promise<unknown> {
  await pause()
  const holders = [fields, ...(Array.isArray(fields.writes) ? fields.writes : [])].filter(isObject)
  for (const [name, blank] of BLANKS) {
    const field = (schema as l.ObjectSchema).shape[name]
    if (field && !(field instanceof l.OptionalSchema)) continue
    for (const holder of holders) if (holder[name] === blank) delete holder[name]
  }
  await resolveAccountFields(fields, directory)
  fillInDefaults(schema as l.ObjectSchema, fields)
  try {
    const input = (schema as l.ObjectSchema).validate(jsonToLex(fields as JsonValue))
    // The handler's first step is as long.
    await pause()
    return input
  } catch (error) {
    throw invalid(messageOf(error))
  }
}

const narrowedSchemas = new Map<l.ParamsSchema, Map<number, l.ParamsSchema>>()

/** Without the optional parameters that are absent. The library builds an error for each of those. `present` has a bit for each field. */
function narrowed(whole: l.ParamsSchema, fields: Fields, present: number): l.ParamsSchema {
  if (!narrowedSchemas.has(whole)) narrowedSchemas.set(whole, new Map())
  const known = narrowedSchemas.get(whole)!
  let schema = known.get(present)
  if (!schema) {
    const isNeeded = ([name, field]: [string, l.Validator]): boolean =>
      name in fields || isNeededIfAbsent(field)
    const shape = Object.entries(whole.shape as Record<string, l.Validator>).filter(isNeeded)
    known.set(present, (schema = l.params(Object.fromEntries(shape) as l.ParamsShape)))
  }
  return schema
}

/** `parse` would fill them in too, but builds an error for each absent field, however deep. */
function fillInDefaults({ shape }: l.ObjectSchema, fields: Fields): void {
  for (const name in shape) {
    const field = shape[name]
    if (fields[name] !== undefined || !(field instanceof l.OptionalSchema)) continue
    if (field.validator instanceof l.WithDefaultSchema) fields[name] = field.validator.defaultValue
  }
}

function isNeededIfAbsent(field: l.Validator): boolean {
  return !(field instanceof l.OptionalSchema) || field.validator instanceof l.WithDefaultSchema
}
