// Moves a home without its old host. The DID changes last, so an earlier failure leaves the home where it was.
import { createReadStream } from 'node:fs'
import type { Keypair } from '@atproto/crypto'
import * as calls from '../../codegen/calls.js'
import { isPearError } from '../client/errors.js'
import { signTicket } from '../server/features/homes/tickets.js'
import { type PlcOperation, type PlcTerms, signOperation, termsOf } from '../server/formats/plc.js'
import { CarReader } from '../server/upkeep/transfer/file/car.js'
import { ExportFile, decodeBlock } from '../server/upkeep/transfer/file/export-file.js'
import type { Manifest } from '../server/upkeep/transfer/file/format.js'
import { verifyExport } from '../server/upkeep/transfer/file/import-checks.js'
import { withDeadline } from '../server/util/async.js'
import { messageOf } from '../server/util/message-of.js'
import { progress } from './command.js'
import { type HomeHost, describeHost } from './home-host.js'
import type { PlcDirectory } from './plc-directory.js'
import { assertFile, reportImport, sendFile } from './transfer-commands.js'

type StewardKey = { steward: string; key: string }

interface HomeExport {
  file: string
  did: string
  home: NonNullable<Manifest['home']>
  /** False if an app made it that holds only some of the home's collections. */
  isWhole: boolean
}

interface Recovery {
  saved: HomeExport
  keypair: Keypair
  steward: string
  host: HomeHost
  plc: PlcDirectory
  ignoresOldHost: boolean
}

const OLD_HOST_MS = 10_000

/** Checks every hash, so that a damaged file stops the command before any host hears of it. */
export async function readHomeExport(file: string): Promise<HomeExport> {
  await assertFile(file)
  const { did, home, lineage } = await verifiedManifest(file).catch((error) => {
    throw new Error(`${file} cannot be used: ${error.reason ?? messageOf(error)}`)
  })
  if (!home) throw new Error(`${file} is the export of an account. Use "pear-pds import" for that`)
  return { file, did, home, isWhole: lineage !== undefined }
}

async function verifiedManifest(file: string): Promise<Manifest> {
  async function reading<T>(read: (bytes: AsyncIterable<Uint8Array>) => Promise<T>): Promise<T> {
    const bytes = createReadStream(file)
    return read(bytes).finally(() => bytes.destroy())
  }
  // If this fails, `verifyExport` says what is wrong.
  const did = await reading(claimedOwner).catch(() => '')
  await reading((bytes) => verifyExport(bytes, did))
  return (await reading((bytes) => ExportFile.open(bytes, did)))[1]
}

async function claimedOwner(bytes: AsyncIterable<Uint8Array>): Promise<string> {
  const car = new CarReader(bytes)
  await car.roots()
  return (decodeBlock((await car.block())!) as Manifest).did
}

export async function recover(recovery: Recovery): Promise<void> {
  const { saved, keypair, steward, host, plc } = recovery
  const { did, home } = saved
  const before = await plc.last(did)
  if (termsOf(before).origin === host.origin && (await isServed(host, did)))
    return console.log(`${did} is at ${host.origin} already, so nothing was imported`)
  if (!before.rotationKeys.includes(keypair.did()))
    throw new Error(`The DID ${did} does not list this key, ${keypair.did()}`)
  if (home.isOwn && home.stewards[0] !== steward)
    throw new Error(`This is the own home of ${home.stewards[0]}. Sign in as that account`)
  await assertOldHostGone(recovery, termsOf(before).origin)
  if (!saved.isWhole) progress("Warning: this export has only some of the home's collections")

  const rotationKeys = keptKeys(recovery, before)
  const ticket = await signTicket({ home: did, to: host.origin, steward }, keypair)
  const { name, collections, stewards, isOwn: own } = home
  const { signingKey, hostKeys } = await host.call(calls.receiveHome, {
    json: { ticket, name, collections, stewards, rotationKeys, own },
  })
  const car = sendFile(saved.file)
  reportImport(await host.call(calls.importRepo, { params: { repo: did }, car }))
  await handOver(recovery, before, {
    origin: host.origin,
    signingKey,
    rotationKeys: [...hostKeys, ...rotationKeys.map(({ key }) => key)],
  })
  if (!(await isServed(host, did)))
    throw new Error(`The DID names ${host.origin}, which has not opened the home. Run this again`)
  console.log(`Recovered ${did} at ${host.origin}`)
  console.log(`Its stewards are ${[...new Set([steward, ...stewards])].join(', ')}`)
  console.log('Stewards, members and grants are as in the export. Repeat any later removals')
}

/** The call also makes the host look at the DID, and open a home that has arrived. */
async function isServed(host: HomeHost, repo: string): Promise<boolean> {
  try {
    await host.call(calls.describeRepo, { params: { repo } })
    return true
  } catch (error) {
    if (isPearError((error as Error).cause, 'Forbidden', 'RepoNotFound')) return false
    throw error
  }
}

/** A host that still runs may hold later writes, which it would erase once the DID has left. */
async function assertOldHostGone(
  { host, ignoresOldHost }: Recovery,
  origin: string,
): Promise<void> {
  // The new host can have the old one's name, and none of its data.
  if (ignoresOldHost || origin === host.origin) return
  if (!(await withDeadline(OLD_HOST_MS, () => describeHost(origin)).catch(() => undefined))) return
  throw new Error(
    `The home's host, ${origin}, still answers, and what it took after the export would be lost. Move the home from your app instead, or add "--old-host ignore"`,
  )
}

/** A key that has left the DID since the export must not come back. One that came later has no known holder, but for the caller's. */
function keptKeys({ saved, keypair, steward }: Recovery, last: PlcOperation): StewardKey[] {
  const key = keypair.did()
  const kept = (saved.home.rotationKeys ?? []).filter((one) => last.rotationKeys.includes(one.key))
  if (kept.some((one) => one.key === key)) return kept
  return [{ steward, key }, ...kept.filter((one) => one.steward !== steward)]
}

async function handOver(
  { saved: { did }, keypair, plc }: Recovery,
  before: PlcOperation,
  terms: PlcTerms,
): Promise<void> {
  const changed = new Error(`The DID ${did} has changed during the import. Run this again`)
  // To the directory, an operation on an earlier one is a bid to overrule all that came after it.
  if ((await plc.last(did)).sig !== before.sig) throw changed
  const operation = await signOperation(terms, keypair, before)
  await plc.send(did, operation).catch(async (error) => {
    if ((await plc.last(did).catch(() => undefined))?.sig === operation.sig) return
    throw new Error(`${messageOf(error)}. It is safe to run this again`)
  })
}
