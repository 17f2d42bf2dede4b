// What a patch means. The host and the replica both apply patches here.

import { type Fields, canonicalJson, isMap, ownField } from './json.js'
import { fieldPath, hasEscape, keysOf, valueAt } from './paths.js'

/** Each key is a path, with dots between the keys of nested objects. `fieldPath` makes one for keys that hold dots. */
export interface Patch {
  set?: Record<string, unknown>
  unset?: string[]
  increment?: Record<string, number>
  append?: Record<string, unknown[]>
  remove?: Record<string, unknown[]>
}

const LONGEST_PATH = 64
// Each can make an object, so a patch of them is far more work than its size shows.
const MOST_DOTS = 50_000

export class PatchError extends TypeError {}

type Step = [operation: string, path: string, argument?: unknown]

function refuse(path: string, problem: string): never {
  throw new PatchError(`The path ${JSON.stringify(path.slice(0, 200))} ${problem}`)
}

/** Throws if the patch is wrong whatever the record. */
export function checkPatch(patch: Patch): Step[] {
  const steps = Object.entries(patch).flatMap(([operation, given]): Step[] => {
    if (!['set', 'unset', 'increment', 'append', 'remove'].includes(operation)) {
      throw new PatchError(
        `A patch has set, unset, increment, append and remove, but no ${operation.slice(0, 50)}`,
      )
    }
    if (operation === 'unset' && Array.isArray(given))
      return given.map((path) => [operation, `${path}`])
    if (operation !== 'unset' && isMap(given))
      return Object.entries(given).map((pair) => [operation, ...pair])
    throw new PatchError(
      `${operation} must be ${operation === 'unset' ? 'a list of paths' : 'an object'}`,
    )
  })
  for (const [operation, path, argument] of steps) {
    const keys = keysOf(path)
    if (keys.includes('') || keys.length > LONGEST_PATH)
      refuse(path, `needs 1 to ${LONGEST_PATH} keys, none of them empty`)
    if (operation === 'increment' && !Number.isSafeInteger(argument))
      refuse(path, 'must be incremented by a whole number')
    if ((operation === 'append' || operation === 'remove') && !Array.isArray(argument))
      refuse(path, `needs a list of items to ${operation}`)
  }
  // In this order, a path comes directly before those inside it.
  const prefixes = steps
    .map(([, path]) =>
      hasEscape(path) || path.endsWith('\\') ? fieldPath(...keysOf(path), '') : `${path}.`,
    )
    .sort()
  prefixes.forEach((prefix, index) => {
    if (prefixes[index + 1]?.startsWith(prefix))
      refuse(prefix.slice(0, -1), 'has more than one operation')
  })
  return steps
}

/** As `checkPatch`, with the host's limit. A replica must still show a larger patch that is in its queue. */
export function admitPatch(patch: Patch): void {
  const dots = checkPatch(patch).reduce((sum, [, path]) => sum + path.split('.').length - 1, 0)
  if (dots > MOST_DOTS)
    throw new PatchError(`The paths of a patch have at most ${MOST_DOTS} dots in all`)
}

/** Whether a host needs the feature `finding` for it. It may not have been checked yet. */
export function hasEscapes(patch: unknown): boolean {
  return Object.values(patch ?? {}).some((given) =>
    (Array.isArray(given) ? given : Object.keys(given ?? {})).some((path) => hasEscape(`${path}`)),
  )
}

/** Gives a new value, and leaves `value` as it is. Both are JSON. */
export function applyPatch(value: Fields, patch: Patch): Fields {
  const result: Fields = JSON.parse(JSON.stringify(value))
  for (const [operation, path, argument] of checkPatch(patch)) {
    const keys = keysOf(path)
    const last = keys.pop()!
    const parent = descend(result, keys, path, operation !== 'unset' && operation !== 'remove')
    if (!parent) continue
    const next = operate(operation, path, ownField(parent, last), argument)
    if (next === undefined) delete parent[last]
    else define(parent, last, next)
  }
  return result
}

/** What is at each of the patch's paths, for a check that nobody else has changed just those. */
export function valuesAtPaths(value: Fields, patch: Patch): Fields {
  const pairs = checkPatch(patch).map(([, path]) => [path, valueAt(value, keysOf(path))])
  return Object.fromEntries(pairs.filter(([, found]) => found !== undefined))
}

function descend(root: Fields, keys: string[], path: string, creates: boolean): Fields | undefined {
  let parent = root
  for (const key of keys) {
    if (ownField(parent, key) === undefined) {
      if (!creates) return undefined
      define(parent, key, {})
    }
    const child = ownField(parent, key)
    parent = isMap(child) ? child : refuse(path, 'passes through a value that is not an object')
  }
  return parent
}

function operate(operation: string, path: string, old: unknown, argument: unknown): unknown {
  if (operation === 'set' || operation === 'unset') return argument
  if (operation === 'increment') {
    if (old !== undefined && typeof old !== 'number') refuse(path, 'does not hold a number')
    const sum = ((old as number) ?? 0) + (argument as number)
    return Number.isSafeInteger(sum) ? sum : refuse(path, 'would pass the largest whole number')
  }
  if (old !== undefined && !Array.isArray(old)) refuse(path, 'does not hold a list')
  const items = old as unknown[] | undefined
  if (operation === 'append') return (items ?? []).concat(argument)
  const unwanted = new Set((argument as unknown[]).map(canonicalJson))
  return items?.filter((item) => !unwanted.has(canonicalJson(item)))
}

// An assignment to `__proto__` would change the prototype.
function define(parent: Fields, key: string, value: unknown): void {
  Object.defineProperty(parent, key, {
    value,
    enumerable: true,
    writable: true,
    configurable: true,
  })
}
