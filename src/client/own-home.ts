// On a PDS without Pear, the user's own data is in a home, for which their DID stands.
import * as calls from '../../codegen/calls.js'
import type { Fields } from '../protocol/json.js'
import type { Connection } from './connection.js'
import { discover, notePear } from './discovery.js'
import { PearError } from './errors.js'
import { callAt } from './home-routes.js'
import { recall, rememberer, withHome } from './memory.js'
import { type Request, isRead } from './routes/request.js'
import { ANSWER_MS } from './tuning.js'

/** A host that has had Pear is more likely to be broken for now than gone, and a home would split the user's data. */
export async function usesOwnHome(connection: Connection): Promise<boolean> {
  if (!connection.homeHost || (await notePear(connection, rememberer(connection)))) return false
  return !(await recall(connection)).hadPear
}

/** Undefined if the user has none. It rejects if that cannot be told. */
export async function findOwnHome(connection: Connection): Promise<string | undefined> {
  const { home: known } = await recall(connection)
  if (known) return known
  const { error } = await discover(connection, 0)
  const { home } = await recall(connection)
  if (error && !home) throw error
  return home
}

/** The host makes one home for a person, however many devices ask. */
export async function ensureOwnHome(connection: Connection): Promise<string> {
  const remember = rememberer(connection)
  const { did: as } = connection.hosts
  const { home } = await recall(connection)
  if (home) return home
  const { did } = await callAt(connection, connection.homeHost!, calls.createHome, {
    as,
    json: { own: true },
    needs: 'homes',
    timeoutMs: ANSWER_MS,
  })
  await remember((known) => ({ ...withHome(known, did), home: did }))
  return did
}

/** The same call about the user's own home. Only a write makes one. */
export async function toOwnHome(
  connection: Connection,
  call: calls.Call,
  request: Request,
): Promise<Request & { owner: string }> {
  const [method] = call
  const { json, params } = request
  const home = await (onlyAsks(call, request) ? findOwnHome : ensureOwnHome)(connection)
  if (!home) throw new NoOwnHome(method, await emptyAnswer(connection, method, params))
  const field = method.includes('getBlob') ? 'did' : 'repo'
  return json
    ? { ...request, owner: home, json: { ...json, repo: home } }
    : { ...request, owner: home, params: { ...params, [field]: home } }
}

function onlyAsks(call: calls.Call, request: Request): boolean {
  if (call !== calls.configureCollection) return isRead(call, request)
  const { keepVersions, indexes } = request.json as Fields
  return (keepVersions ?? indexes) === undefined
}

/** What a host says to an account that has stored nothing, where that is no refusal. */
async function emptyAnswer(
  { pds }: Connection,
  method: string,
  { did }: { did?: string } = {},
): Promise<Fields | undefined> {
  if (method === 'permissions.checkPermission')
    return did === pds.user ? { allowed: true, role: 'manager' } : { allowed: false }
  if (method !== 'repo.describeRepo') return EMPTY_ANSWERS[method]
  const identity = await pds.query<Fields>(method, {}, { params: { repo: pds.user } })
  return { ...identity, collections: [], usage: { bytes: 0 } }
}

const EMPTY_ANSWERS: Record<string, Fields> = {
  'repo.configureCollection': { keepVersions: 0, indexes: [], isBuilding: false },
  'repo.listVersions': { versions: [] },
  'permissions.listPermissions': { permissions: [] },
  'permissions.listAccessLog': { events: [] },
  'permissions.listAccess': { people: [], refused: [] },
  'permissions.listReach': { reach: [], refused: [], cliques: [] },
  'permissions.listBlocked': { blocked: [] },
  'repo.listDeleted': { records: [] },
}

/** A read by someone who has yet to store anything. */
export class NoOwnHome extends PearError {
  constructor(
    method: string,
    /** To give instead. */
    readonly answer?: Fields,
  ) {
    const what = /Blob/.test(method) ? 'Blob' : /Record/.test(method) ? 'Record' : 'Repo'
    super(400, `${what}NotFound`, 'You have stored no private data yet')
  }
}
