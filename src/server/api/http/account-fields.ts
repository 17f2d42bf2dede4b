// Turns the accounts that a call names into DIDs, ahead of the lexicon's check.
import { isValidDid } from '@atproto/syntax'
import { accountNames } from '../../../protocol/account-names.js'
import { isClique } from '../../../protocol/ids.js'
import { invalid } from '../../errors.js'
import { LIMITS } from '../../limits.js'
import type { Directory } from '../../peers/directory.js'

type Fields = Record<string, unknown>

const NAME_LISTS = ['members', 'others', 'subjects', 'stewards']

/** Changes `fields` in place. What has the wrong shape is left for the lexicon to refuse. */
export async function resolveAccountFields(fields: Fields, directory: Directory): Promise<void> {
  const toResolve = new Set<string>()
  mapNames(fields, (name) => (toResolve.add(name), name))
  if (toResolve.size === 0) return
  if (toResolve.size > LIMITS.subjectsPerCall) {
    throw invalid(`A call can name at most ${LIMITS.subjectsPerCall} accounts by handle`)
  }
  const resolved = [...toResolve].map(
    async (name) => [name, await directory.resolveRepo(name)] as const,
  )
  const dids = new Map(await Promise.all(resolved))
  mapNames(fields, (name) => dids.get(name)!)
}

/** Splits texts that hold several names, and maps each name that is not yet a DID. */
function mapNames(fields: Fields, map: (name: string) => string): void {
  const one = (name: unknown): unknown =>
    typeof name === 'string' && !isValidDid(name) ? map(name) : name
  const several = (text: unknown): unknown[] => {
    const names = typeof text === 'string' && !isValidDid(text) ? accountNames(text) : []
    return names.length > 0 ? names.map(one) : [text]
  }
  const mapGrantees = (holder: unknown): void => {
    if (!isObject(holder) || !Array.isArray(holder.grantees)) return
    holder.grantees = holder.grantees.flatMap((grantee) =>
      isObject(grantee) && 'did' in grantee
        ? several(grantee.did).map((did) => ({ ...grantee, did }))
        : [grantee],
    )
  }
  for (const holder of [fields, fields.grantee]) {
    if (isObject(holder) && 'did' in holder) holder.did = one(holder.did)
  }
  for (const name of NAME_LISTS) {
    const list = fields[name]
    if (Array.isArray(list))
      fields[name] = list.flatMap((item) =>
        name === 'members' && typeof item === 'string' && isClique(item) ? item : several(item),
      )
  }
  mapGrantees(fields)
  for (const write of writesIn(fields)) [write, ...writesIn(write)].forEach(mapGrantees)
}

function writesIn(holder: unknown): unknown[] {
  return isObject(holder) && Array.isArray(holder.writes) ? holder.writes : []
}

export function isObject(value: unknown): value is Fields {
  return typeof value === 'object' && value !== null
}
