import type { network } from '../../codegen/index.js'
import { Transport, json } from '../client/transport.js'
import { agentFor } from './agent.js'
import { type Command, required } from './command.js'

type Flags = Record<string, string | undefined>

const flags = ['env-file', 'service']

function call<T>(
  { service }: Flags,
  method: string,
  request: { params?: object; json?: object },
): Promise<T> {
  const password = required(process.env.PDS_ADMIN_PASSWORD, 'PDS_ADMIN_PASSWORD')
  const url = service ?? `http://localhost:${process.env.PDS_PORT ?? 2583}`
  const agent = agentFor(url, `Basic ${Buffer.from(`admin:${password}`).toString('base64')}`)
  return json(new Transport(agent).own(`operator.${method}`, request))
}

export const usage: Command = {
  usage: '[<did>]',
  summary: "List each account's records, bytes and quota",
  arity: [0, 1],
  flags,
  async run([did], given) {
    console.log('did\trecords\tbytes\tquota')
    let cursor: string | undefined
    do {
      const page = await call<network.habitat.operator.listUsage.$OutputBody>(given, 'listUsage', {
        params: { did, cursor },
      })
      for (const row of page.accounts)
        console.log([row.did, row.records, row.bytes, row.quota ?? 'none'].join('\t'))
      cursor = page.cursor
    } while (cursor)
  },
}

export const quota: Command = {
  usage: '<did> <bytes | default>',
  summary: "Set one account's quota",
  arity: [2, 2],
  flags,
  async run([did, bytes = ''], given) {
    if (!/^(\d+|default)$/.test(bytes))
      throw new Error('The quota must be a whole number of bytes, or "default"')
    await call(given, 'setQuota', {
      json: { did, quota: bytes === 'default' ? undefined : Number(bytes) },
    })
    console.log(`The quota of ${did} is now ${bytes}`)
  },
}

function takedownCommand(applied: boolean, summary: string): Command {
  return {
    usage: '<record uri> | <did> <blob cid>',
    summary,
    arity: [1, 2],
    flags,
    async run([subject, cid], given) {
      if (cid) await call(given, 'setBlobTakedown', { json: { did: subject, cid, applied } })
      else await call(given, 'setRecordTakedown', { json: { uri: subject, applied } })
      console.log(`${applied ? 'Took down' : 'Restored'} ${cid ?? subject}`)
    },
  }
}

export const takedown = takedownCommand(true, 'Hide a private record or blob from everyone')
export const restore = takedownCommand(false, 'Undo a takedown')
