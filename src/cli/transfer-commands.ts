import { createReadStream, createWriteStream, rmSync } from 'node:fs'
import { rename, stat } from 'node:fs/promises'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import type { ImportCounts, ServerDescription } from '../client/index.js'
import { SourceFailure, atHost, originOf } from './agent.js'
import { type Command, progress, required, withTidyUp } from './command.js'
import { type Session, withSession } from './sessions.js'

async function* withProgress(
  verb: string,
  chunks: AsyncIterable<Uint8Array>,
): AsyncGenerator<Uint8Array> {
  let bytes = 0
  let reportedAt = Date.now()
  const report = (): void => progress(`${verb} ${(bytes / 1e6).toFixed(1)} MB`)
  for await (const chunk of chunks) {
    bytes += chunk.length
    if (Date.now() - reportedAt > 1000) {
      reportedAt = Date.now()
      report()
    }
    yield chunk
  }
  report()
}

/** Where an export comes from, and whose it is. */
interface Source {
  service: string
  did: string
  open(): Promise<Response>
}

function sourceOf({ service, did, pear }: Session): Source {
  return { service, did, open: () => pear.exportRepo().catch(atHost(service)) }
}

function brokeOff({ service }: Pick<Source, 'service'>, detail = ''): Error {
  return new SourceFailure(
    `${originOf(service)}: The export broke off${detail}. If that happens again, the host's log says why`,
  )
}

async function download(source: Source, verb: string): Promise<AsyncIterable<Uint8Array>> {
  progress('Preparing the export')
  const { body } = await source.open()
  async function* chunks(): AsyncGenerator<Uint8Array> {
    try {
      yield* body as unknown as AsyncIterable<Uint8Array>
    } catch {
      throw brokeOff(source)
    }
  }
  return withProgress(verb, chunks())
}

async function assertWhole(file: string, source: Source): Promise<void> {
  const { verifyExport } = await import('../server/upkeep/transfer/file/import-checks.js')
  await verifyExport(createReadStream(file), source.did).catch((error) => {
    throw error.error === 'InvalidExport' ? brokeOff(source, `: ${error.reason}`) : error
  })
}

export function saveExport(file: string, source: Source): Promise<void> {
  // An earlier export under that name stays until this one is known to be whole.
  const partial = `${file}.partial`
  return withTidyUp(
    () => rmSync(partial, { force: true }),
    async () => {
      await pipeline(
        await download(source, 'Received'),
        createWriteStream(partial, { mode: 0o600, flush: true }),
      )
      await assertWhole(partial, source)
      await rename(partial, file)
      console.log(`Saved ${file}`)
    },
  )
}

export async function assertFile(file: string): Promise<void> {
  const stats = await stat(file).catch(() => undefined)
  if (!stats || stats.isDirectory()) throw new Error(`There is no file ${file}`)
}

function streamOf(car: AsyncIterable<Uint8Array>): ReadableStream<Uint8Array> {
  return Readable.toWeb(Readable.from(car)) as ReadableStream<Uint8Array>
}

export function sendFile(file: string): ReadableStream<Uint8Array> {
  return streamOf(withProgress('Sent', createReadStream(file)))
}

export function reportImport(counts: ImportCounts): void {
  const { records, blobs, permissions, cliques, removed, conflicts } = counts
  console.log(
    `Imported ${records} records, ${blobs} blobs, ${permissions} permissions and ${cliques} cliques`,
  )
  if (removed)
    console.log(`Removed ${removed} things that were deleted or revoked on the other side`)
  if (conflicts)
    console.log(`Set aside ${conflicts} changes, because both sides had changed the same thing`)
}

export const exportRepo: Command = {
  usage: '<file> --service <url> --account <handle or did>',
  summary: "Save an account's private data",
  arity: [1, 1],
  flags: ['service', 'account'],
  run: ([file = ''], { service, account }) =>
    withSession(
      required(service, '--service'),
      required(account, '--account'),
      'PDS_PASSWORD',
      (session) => saveExport(file, sourceOf(session)),
    ),
}

export const importRepo: Command = {
  usage: '<file> --service <url> --account <handle or did>',
  summary: 'Load an export into the same account',
  arity: [1, 1],
  flags: ['service', 'account'],
  async run([file = ''], { service, account }) {
    await assertFile(file)
    await withSession(
      required(service, '--service'),
      required(account, '--account'),
      'PDS_PASSWORD',
      ({ pear, service }) => pear.importRepo(sendFile(file)).then(reportImport, atHost(service)),
    )
  },
}

export const migrate: Command = {
  usage: '--from <url> --to <url> --account <handle or did>',
  summary: "Bring an account's private data, with its deletions, to its new host",
  arity: [0, 0],
  flags: ['from', 'to', 'account'],
  async run(_, { from, to, account }) {
    const [source, target] = [required(from, '--from'), required(to, '--to')]
    const sameHost = new Error(`--from and --to are the same host, ${originOf(source)}`)
    if (originOf(source) === originOf(target)) throw sameHost
    const describe = ({ pear, service }: Session): Promise<ServerDescription> =>
      pear.describeServer().catch(atHost(service))
    await withSession(source, required(account, '--account'), 'PDS_PASSWORD', (old) =>
      withSession(target, old.did, 'NEW_PDS_PASSWORD', async (arrived) => {
        const hosts = [await describe(old), await describe(arrived)]
        if (hosts[0]!.did === hosts[1]!.did) throw sameHost
        for (const [index, { features }] of hosts.entries()) {
          if (features?.includes('lineage')) continue
          progress(
            `Warning: ${originOf([source, target][index]!)} runs a release of Pear without the feature lineage, so this only adds. What ${originOf(target)} already holds stays, even if you have since deleted or revoked it`,
          )
        }
        const car = streamOf(await download(sourceOf(old), 'Moved'))
        await arrived.pear.importRepo(car, { keepDeleted: true }).then(reportImport, (error) => {
          // The file has been nowhere else, so one that is cut short was sent that way.
          if (error.error === 'InvalidExport' && /cut short/.test(error.message))
            throw brokeOff(old)
          atHost(target)(error)
        })
      }),
    )
  },
}
