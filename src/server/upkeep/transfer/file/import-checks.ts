// Everything that could make applying an export fail is refused here, before anything changes.
import type { LexValue } from '@atproto/lex-data'
import { lexToJson } from '@atproto/lex-json'
import { ANYONE, cliqueOwner, isClique } from '../../../../protocol/ids.js'
import type { Fields } from '../../../../protocol/json.js'
import { rankOf } from '../../../../protocol/roles.js'
import { NestingGraph } from '../../../features/cliques/nesting-graph.js'
import { parseBase64 } from '../../../features/documents/document-writer.js'
import { problemWithEntry } from '../../../features/grants/grant-writer.js'
import { checkDataModel, cidOfCbor, jsonToCbor } from '../../../formats/data-model.js'
import {
  parseClique,
  parseCollection,
  parseDid,
  parseEntryKey,
} from '../../../formats/identifiers.js'
import { LIMITS } from '../../../limits.js'
import { pacer } from '../../../util/async.js'
import { messageOf } from '../../../util/message-of.js'
import { ExportFile, InvalidExport, decodeBlock } from './export-file.js'
import { type Block, type ExportPage, type ItemOf, pageSchema, unwrapped } from './format.js'

// A record can be larger than the request that wrote it: 9e15 is stored as sixteen digits.
const LARGEST_RECORD_BYTES = 3.5 * LIMITS.jsonBytes
const STAMP = /^\d{1,16}\.\d{1,16}$/

export class PageChecker {
  readonly #memberCounts = new Map<string, number>()
  readonly #inviteCounts = new Map<string, number>()
  readonly #nestings = new NestingGraph()

  constructor(
    private readonly owner: string,
    private readonly hasLineage: boolean,
  ) {}

  parse(block: Block): ExportPage {
    const page = unwrapped(decodeBlock(block))
    try {
      // `parse` would build an error for each optional field that is absent.
      const parsed = pageSchema.validate(page)
      this.#check(parsed)
      return parsed
    } catch (error) {
      throw notValid(`the page ${block.cid}`, error)
    }
  }

  #check(page: ExportPage): void {
    for (const item of page.items) {
      if ('collection' in item) parseCollection(item.collection)
      for (const name of ['did', 'createdBy', 'updatedBy', 'storedBy', 'clique']) {
        const id = (item as Fields)[name]
        if (typeof id === 'string') assertCanonical(id)
      }
    }
    if (
      this.hasLineage &&
      page.kind !== 'blobs' &&
      page.kind !== 'shares' &&
      page.kind !== 'clients'
    ) {
      if (!page.items.every(({ stamp = '' }) => STAMP.test(stamp)))
        throw new Error('an item has no stamp')
    }
    if (page.kind === 'versions') page.items.forEach(contentOfVersion)
    if (page.kind === 'documents') for (const { data } of page.items) parseBase64(data)
    if (page.kind === 'cliques') page.items.forEach((item) => this.#checkClique(item))
    if (page.kind === 'members') page.items.forEach((item) => this.#countMember(item))
    if (page.kind === 'nestings') page.items.forEach((item) => this.#checkNesting(item))
    if (page.kind === 'invites') page.items.forEach((item) => this.#countInvite(item))
    if (page.kind !== 'permissions') return
    for (const { grantee, rkey, effect, role } of page.items) {
      if (grantee !== ANYONE) assertCanonical(grantee)
      parseEntryKey(rkey)
      const problem =
        role === 'manager'
          ? 'an entry cannot make a manager'
          : problemWithEntry(this.owner, grantee, effect, rankOf(role))
      if (problem) throw new Error(problem)
    }
  }

  #checkClique({ clique, name, madeBy = '', collections = [] }: ItemOf<'cliques'>): void {
    collections.forEach(parseCollection)
    if (parseClique(clique) !== clique || cliqueOwner(clique) !== this.owner) {
      throw new Error('a clique belongs to another account')
    }
    if (name?.includes('\0')) throw new Error('a clique name holds a NUL character')
    if (!/^[\w-]*$/.test(madeBy)) throw new Error('madeBy is not a hash')
    this.#memberCounts.set(clique, this.#memberCounts.get(clique) ?? 1)
  }

  #checkNesting({ clique, inner }: ItemOf<'nestings'>): void {
    if (![clique, inner].every((id) => this.#memberCounts.has(id)))
      throw new Error('a nesting comes before its cliques')
    const edge = { clique, inner_clique: inner }
    const problem = this.#nestings.problemWith(edge)
    if (problem) throw new Error(problem)
    this.#nestings.add(edge)
  }

  #countInvite({ clique }: ItemOf<'invites'>): void {
    if (!this.#memberCounts.has(clique)) throw new Error('an invite comes before its clique')
    const count = this.#inviteCounts.get(clique) ?? 0
    if (count === LIMITS.invitesPerClique) throw new Error(`a clique has over ${count} invites`)
    this.#inviteCounts.set(clique, count + 1)
  }

  #countMember({ clique, did }: ItemOf<'members'>): void {
    const count = this.#memberCounts.get(clique)
    if (count === undefined) throw new Error('a member comes before its clique')
    if (did === this.owner) return
    if (count === LIMITS.membersPerClique) throw new Error(`a clique has over ${count} members`)
    this.#memberCounts.set(clique, count + 1)
  }
}

/** Reads a whole export, and throws an `InvalidExport` unless every part is there and right. */
export async function verifyExport(bytes: AsyncIterable<Uint8Array>, owner: string): Promise<void> {
  const [file, { pages, lineage }] = await ExportFile.open(bytes, owner)
  const checker = new PageChecker(owner, lineage !== undefined)
  for (const cid of pages) {
    const page = checker.parse(await file.next(cid))
    for (const item of page.kind === 'records' ? page.items : []) await file.next(item.cid)
    for (const item of page.kind === 'blobs' ? page.items : [])
      for await (const _ of file.blob(item));
  }
  await file.end()
}

/** Each stage walks the whole record, so other requests get a turn between them. */
export async function decodeRecord(block: Block): Promise<{ json: string; blobCids: string[] }> {
  const pause = pacer()
  const decoded = decodeBlock(block)
  await pause()
  const value = lexToJson(decoded as LexValue)
  const blobCids = checkDataModel(value, 'record').map(({ cid }) => cid)
  await pause()
  return { json: JSON.stringify(value), blobCids }
}

/** Gives the number of bytes that the record will take. */
export async function checkRecord(
  { collection, rkey }: ItemOf<'records'>,
  block: Block,
): Promise<number> {
  const pause = pacer()
  try {
    const { json } = await decodeRecord(block)
    const size = Buffer.byteLength(json)
    if (size > LARGEST_RECORD_BYTES) throw new Error(`it is over ${LARGEST_RECORD_BYTES} bytes`)
    await pause()
    const value = JSON.parse(json)
    if (value?.$type !== collection) throw new Error('its $type is not its collection')
    await pause()
    if (!cidOfCbor(jsonToCbor(value)).equals(block.cid))
      throw new Error('it is not in canonical form')
    return size
  } catch (error) {
    throw notValid(`the record ${collection}/${rkey}`, error)
  }
}

/** Both are empty for a deletion. */
export function contentOfVersion({ collection, json }: ItemOf<'versions'>): {
  cid: string
  json: string
} {
  if (json === undefined) return { cid: '', json: '' }
  const value = JSON.parse(json)
  checkDataModel(value, 'version')
  if (value?.$type !== collection) throw new Error("a version's $type is not its collection")
  return { cid: cidOfCbor(jsonToCbor(value)).toString(), json: JSON.stringify(value) }
}

function assertCanonical(id: string): void {
  if (id !== (isClique(id) ? parseClique(id) : parseDid(id)))
    throw new Error('a DID is not in lower case')
}

function notValid(what: string, error: unknown): InvalidExport {
  return new InvalidExport(`${what} is not valid: ${messageOf(error).slice(0, 300)}`)
}
