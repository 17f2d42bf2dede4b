import * as calls from '../../codegen/calls.js'
import type { Methods } from '../../codegen/plain.js'
import { parseBytes } from '../server/util/quantities.js'
import type { Command } from './command.js'
import { OPERATOR_FLAGS as flags, callAsOperator as call } from './operator-call.js'

export const usage: Command = {
  usage: '[<account>]',
  summary: "List each account's records, bytes and quota, and who has moved away",
  arity: [0, 1],
  flags,
  async run([did], given) {
    console.log('did\trecords\tbytes\tquota')
    let cursor: string | undefined
    do {
      const page: Methods['operator.listUsage']['output'] = await call(given, calls.listUsage, {
        params: { did, cursor },
      })
      for (const row of page.accounts) {
        const moved = row.movedTo ? [`moved to ${row.movedTo}`] : []
        console.log([row.did, row.records, row.bytes, row.quota ?? 'none', ...moved].join('\t'))
      }
      cursor = page.cursor
    } while (cursor)
  },
}

export const quota: Command = {
  usage: '<account> <size, such as 5GB | default>',
  summary: "Set one account's quota",
  arity: [2, 3],
  flags,
  async run([did, ...words], given) {
    const size = words.join(' ')
    const bytes = parseBytes(size)
    if (bytes === undefined && size !== 'default') {
      throw new Error('The quota must be a size, such as 5000000 or 5GB, or "default"')
    }
    await call(given, calls.setQuota, { json: { did, quota: bytes } })
    console.log(`The quota of ${did} is now ${bytes ?? size}`)
  },
}

function takedownCommand(applied: boolean, summary: string): Command {
  return {
    usage: '<record uri> | <account> <blob cid>',
    summary,
    arity: [1, 2],
    flags,
    async run([subject, cid], given) {
      if (cid) await call(given, calls.setBlobTakedown, { json: { did: subject, cid, applied } })
      else await call(given, calls.setRecordTakedown, { json: { uri: subject, applied } })
      console.log(`${applied ? 'Took down' : 'Restored'} ${cid ?? subject}`)
    },
  }
}

export const takedown = takedownCommand(true, 'Hide a private record or blob from everyone')
export const restore = takedownCommand(false, 'Undo a takedown')
