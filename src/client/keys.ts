// The ways in which a call can name a record or its owner.
import {
  type Grantee,
  type RecordKey,
  cliqueOwner,
  isClique,
  splitRecordUri,
  toGrantee,
} from '../protocol/ids.js'
import { cliqueOfInvite, inviteIn } from '../protocol/invites.js'
import type { Fields } from '../protocol/json.js'
import { PearError } from './errors.js'
import type { Request } from './routes/request.js'
import type { GranteeInput } from './types.js'

interface Named {
  uri?: string
  repo?: string
  clique?: string
  grantees?: GranteeInput[]
}

export function parseUri(uri: string): RecordKey {
  const key = splitRecordUri(uri)
  if (!key) throw badInput('A record URI is habitat://<did>/<collection>/<rkey>')
  return key
}

export function badInput(message: string): PearError {
  return new PearError(400, 'InvalidRequest', message)
}

/** The account in a DID, a handle, a clique id or a record's URI. */
export function ownerIn(name: string): string {
  return isClique(name) ? cliqueOwner(name) : (splitRecordUri(name)?.owner ?? name)
}

/** The input as the lexicons have it. `repo` is missing if nothing names an owner. */
export function toWire(input: object): Fields & { repo?: string } {
  const { uri, clique, repo, grantees, ...rest } = input as Named
  if (clique && grantees) throw badInput('Give either clique or grantees')
  const key = uri === undefined ? undefined : parseUri(uri)
  const named = key?.owner ?? repo ?? clique
  return {
    ...rest,
    ...(key && { collection: key.collection, rkey: key.rkey }),
    repo: named && ownerIn(named),
    grantees: (clique ? [clique] : grantees)?.map((one) =>
      typeof one === 'string' ? toGrantee(one) : one,
    ),
  }
}

/** Whether a host from before roles would lose a part of the input. */
export function usesRoles({ role = 'reader', collections, members, grantees }: Fields): boolean {
  const isNew = (one: Grantee): boolean => one.$type === 'network.habitat.grantee#anyone'
  return Boolean(
    role !== 'reader' ||
    collections ||
    (members as string[])?.some(isClique) ||
    (grantees as Grantee[])?.some(isNew),
  )
}

export function inviteRequest(text: string): Request & { owner: string } {
  const invite = inviteIn(text)
  if (!invite)
    throw new PearError(400, 'InvalidInvite', 'This is not an invite, or it is cut short')
  return { owner: cliqueOwner(cliqueOfInvite(invite)!), json: { invite }, needs: 'roles' }
}
