import { createReadStream, createWriteStream } from 'node:fs'
import { access, rename, rm } from 'node:fs/promises'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import type { PearClient } from '../client/index.js'
import { type Command, progress, required } from './command.js'
import { signIn } from './sessions.js'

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

async function download(pear: PearClient, verb: string): Promise<AsyncIterable<Uint8Array>> {
  progress('Preparing the export')
  const body = (await pear.exportRepo()).body as unknown as AsyncIterable<Uint8Array>
  async function* chunks(): AsyncGenerator<Uint8Array> {
    try {
      yield* body
    } catch {
      throw new Error("The export broke off. If that happens again, the host's log says why")
    }
  }
  return withProgress(verb, chunks())
}

async function upload(pear: PearClient, car: AsyncIterable<Uint8Array>): Promise<void> {
  const stream = Readable.toWeb(Readable.from(car)) as ReadableStream<Uint8Array>
  const { records, blobs, permissions, cliques } = await pear.importRepo(stream)
  console.log(
    `Imported ${records} records, ${blobs} blobs, ${permissions} permissions and ${cliques} cliques`,
  )
}

export const exportRepo: Command = {
  usage: '<file> --service <url> --account <handle or did>',
  summary: "Save an account's private data",
  arity: [1, 1],
  flags: ['service', 'account'],
  async run([file = ''], { service, account }) {
    const { pear } = await signIn(
      required(service, '--service'),
      required(account, '--account'),
      'PDS_PASSWORD',
    )
    // An earlier export under that name stays until this one is whole.
    const partial = `${file}.partial`
    try {
      await pipeline(
        await download(pear, 'Received'),
        createWriteStream(partial, { mode: 0o600, flush: true }),
      )
      await rename(partial, file)
    } finally {
      await rm(partial, { force: true })
    }
    console.log(`Saved ${file}`)
  },
}

export const importRepo: Command = {
  usage: '<file> --service <url> --account <handle or did>',
  summary: 'Load an export into the same account',
  arity: [1, 1],
  flags: ['service', 'account'],
  async run([file = ''], { service, account }) {
    await access(file)
    const { pear } = await signIn(
      required(service, '--service'),
      required(account, '--account'),
      'PDS_PASSWORD',
    )
    await upload(pear, withProgress('Sent', createReadStream(file)))
  },
}

export const migrate: Command = {
  usage: '--from <url> --to <url> --account <handle or did>',
  summary: "Copy an account's private data to its new host",
  arity: [0, 0],
  flags: ['from', 'to', 'account'],
  async run(_, { from, to, account }) {
    const [source, target] = [required(from, '--from'), required(to, '--to')]
    const old = await signIn(source, required(account, '--account'), 'PDS_PASSWORD')
    const { pear } = await signIn(target, old.did, 'NEW_PDS_PASSWORD')
    await pear.describeServer()
    await upload(pear, await download(old.pear, 'Moved'))
  },
}
