// What an operator does to the homes on their host.
import * as calls from '../../codegen/calls.js'
import type { Methods } from '../../codegen/plain.js'
import { accountName } from '../protocol/account-names.js'
import type { Command, Flags } from './command.js'
import { parseHome } from './home-names.js'
import { OPERATOR_FLAGS, callAsOperator } from './operator-call.js'

type Page = Methods['operator.listHostedHomes']['output']
type HostedHome = Page['homes'][number]

async function findHome(flags: Flags, home: string): Promise<HostedHome | undefined> {
  return (await callAsOperator(flags, calls.listHostedHomes, { params: { home } })).homes[0]
}

function lineOf(home: HostedHome): string {
  const { did, status, bytes, isOwn, stewards, movedTo, erasesAt } = home
  const notes = [movedTo && `to ${movedTo}`, erasesAt && `erased at ${erasesAt}`].filter(Boolean)
  return [did, status, bytes, isOwn ? 'own' : 'group', stewards.join(), ...notes].join('\t')
}

export const listHomes: Command = {
  usage: '[<home>] [--steward <did>]',
  summary: "List this host's homes, with their status, bytes and stewards",
  arity: [0, 1],
  flags: [...OPERATOR_FLAGS, 'steward'],
  async run([typed], flags) {
    const home = typed === undefined ? undefined : parseHome(typed)
    const steward = flags.steward === undefined ? undefined : accountName(flags.steward)
    if (steward !== undefined && !steward.startsWith('did:'))
      throw new Error('--steward takes a DID. A host does not keep the handles of stewards')
    let cursor: string | undefined
    do {
      const page: Page = await callAsOperator(flags, calls.listHostedHomes, {
        params: { home, steward, cursor },
      })
      if (home && !steward && page.homes.length === 0)
        throw new Error(`This host has no home ${home}`)
      if (!cursor) console.log('did\tstatus\tbytes\tkind\tstewards')
      for (const row of page.homes) console.log(lineOf(row))
      cursor = page.cursor
    } while (cursor)
  },
}

function takedownCommand(applied: boolean, summary: string): Command {
  return {
    usage: '<home>',
    summary,
    arity: [1, 1],
    flags: OPERATOR_FLAGS,
    async run([typed = ''], flags) {
      const home = parseHome(typed)
      await callAsOperator(flags, calls.setHomeTakedown, { json: { home, applied } })
      console.log(`${applied ? 'Took down' : 'Lifted the takedown of'} ${home}`)
    },
  }
}

export const takeDownHome = takedownCommand(true, 'Close a home to everyone, its stewards too')
export const liftTakedown = takedownCommand(false, "Undo a home's takedown")

export const eraseHome: Command = {
  usage: '<home> [--confirm <code>]',
  summary: 'Erase a home for good. Without the code it changes nothing, and tells you it',
  arity: [1, 1],
  flags: [...OPERATOR_FLAGS, 'confirm'],
  async run([typed = ''], flags) {
    const home = parseHome(typed)
    const code = home.slice(-6)
    if (flags.confirm !== code) {
      const found = await findHome(flags, home)
      const loss = found
        ? `${home} is ${found.status}, holds ${found.bytes} bytes, and has the stewards ${found.stewards.join(', ')}. Nobody can undo its erasure`
        : `This host has no data of ${home}. At most it has a note of where that home went`
      throw new Error(`${loss}. To erase it, run this again with "--confirm ${code}"`)
    }
    await callAsOperator(flags, calls.eraseHome, { json: { home } })
    console.log(`Erased ${home}`)
  },
}
