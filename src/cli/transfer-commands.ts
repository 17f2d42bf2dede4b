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

function brokeOff({ service }: Session, detail = ''): Error {
  return new SourceFailure(
    `${originOf(service)}: The export broke off${detail}. If that happens again, the host's log says why`,
  )
}

async function download(session: Session, verb: string): Promise<AsyncIterable<Uint8Array>> {
  progress('Preparing the export')
  const { body } = await session.pear.exportRepo().catch(atHost(session.service))
  async function* chunks(): AsyncGenerator<Uint8Array> {
    try {
      yield* body as unknown as AsyncIterable<Uint8Array>
    } catch {
      throw brokeOff(session)
    }
  }
  return withProgress(verb, chunks())
}

async function assertWhole(file: string, session: Session): Promise<void> {
  const { verifyExport } = await import('../server/upkeep/transfer/file/import-checks.js')
  await verifyExport(createReadStream(file), session.did).catch((error) => {
    throw error.error === 'InvalidExport' ? brokeOff(session, `: ${error.reason}`) : error
  })
}

function upload(
  { pear }: Session,
  car: AsyncIterable<Uint8Array>,
  keepDeleted?: boolean,
): Promise<ImportCounts> {
  return pear.importRepo(Readable.toWeb(Readable.from(car)) as ReadableStream<Uint8Array>, {
    keepDeleted,
  })
}

function report({ records, blobs, permissions, cliques, removed, conflicts }: ImportCounts): void {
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
      (session) => {
        // An earlier export under that name stays until this one is known to be whole.
        const partial = `${file}.partial`
        return withTidyUp(
          () => rmSync(partial, { force: true }),
          async () => {
            await pipeline(
              await download(session, 'Received'),
              createWriteStream(partial, { mode: 0o600, flush: true }),
            )
            await assertWhole(partial, session)
            await rename(partial, file)
            console.log(`Saved ${file}`)
          },
        )
      },
    ),
}

export const importRepo: Command = {
  usage: '<file> --service <url> --account <handle or did>',
  summary: 'Load an export into the same account',
  arity: [1, 1],
  flags: ['service', 'account'],
  async run([file = ''], { service, account }) {
    const stats = await stat(file).catch(() => undefined)
    if (!stats || stats.isDirectory()) throw new Error(`There is no file ${file}`)
    await withSession(
      required(service, '--service'),
      required(account, '--account'),
      'PDS_PASSWORD',
      (session) =>
        upload(session, withProgress('Sent', createReadStream(file))).then(
          report,
          atHost(session.service),
        ),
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
            `Warning: ${originOf([source, target][index]!)} runs the first release of Pear, so this only adds. What ${originOf(target)} already holds stays, even if you have since deleted or revoked it`,
          )
        }
        await upload(arrived, await download(old, 'Moved'), true).then(report, (error) => {
          // The file has been nowhere else, so one that is cut short was sent that way.
          if (error.error === 'InvalidExport' && /cut short/.test(error.message))
            throw brokeOff(old)
          atHost(target)(error)
        })
      }),
    )
  },
}
