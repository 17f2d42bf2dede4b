// What a steward, on any PDS, does to be able to leave a home's host.
import { existsSync } from 'node:fs'
import * as calls from '../../codegen/calls.js'
import { termsOf } from '../server/formats/plc.js'
import { type Command, type Flags, required } from './command.js'
import { HomeHost } from './home-host.js'
import { parseHome } from './home-names.js'
import { PlcDirectory } from './plc-directory.js'
import { readHomeExport, recover } from './recovery.js'
import { createKeyFile, readKeyFile } from './rotation-key-file.js'
import { type Session, withSession } from './sessions.js'
import { saveExport } from './transfer-commands.js'

const SIGN_IN = '--service <your PDS> --account <handle or did>'
const SIGN_IN_FLAGS = ['service', 'account', 'plc']

function signedIn(flags: Flags, work: (session: Session) => Promise<void>): Promise<void> {
  const service = required(flags.service, '--service')
  return withSession(service, required(flags.account, '--account'), 'PDS_PASSWORD', work)
}

/** Signs in, and finds the host that the home's DID names. */
function atHome(
  home: string,
  flags: Flags,
  work: (host: HomeHost, steward: string) => Promise<void>,
): Promise<void> {
  return signedIn(flags, async (session) => {
    const last = await new PlcDirectory(flags.plc).last(home)
    if (last.alsoKnownAs.length > 0) throw new Error(`${home} is an account, and not a home`)
    await work(await HomeHost.open(termsOf(last).origin, session), session.did)
  })
}

export const findHomes: Command = {
  usage: `<host> ${SIGN_IN}`,
  summary: 'List the homes of which you are a steward on that host',
  arity: [1, 1],
  // It looks up no DID, but takes --plc so that one set of flags serves all of a steward's commands.
  flags: SIGN_IN_FLAGS,
  run: ([url = ''], flags) =>
    signedIn(flags, async (session) => {
      const { homes } = await (await HomeHost.open(url, session)).call(calls.listHomes)
      console.log('did\tstatus\tkind\tname')
      for (const { did, status, isOwn, name } of homes) {
        // Another steward may have chosen the name, so it must not steer the terminal.
        const label = name?.replace(/\p{Cc}/gu, ' ') ?? ''
        console.log([did, status, isOwn ? 'own' : 'group', label].join('\t'))
      }
    }),
}

export const exportHome: Command = {
  usage: `<home> <file> ${SIGN_IN}`,
  summary: "Save a home's data",
  arity: [2, 2],
  flags: SIGN_IN_FLAGS,
  async run([typed = '', file = ''], flags) {
    const home = parseHome(typed)
    if (await readKeyFile(file).catch(() => undefined))
      throw new Error(`${file} holds a key, which the export would replace. Name another file`)
    await atHome(home, flags, async (host) => {
      // It says why someone is refused, where the export says only that they are.
      await host.call(calls.getHome, { params: { home } })
      const open = (): Promise<Response> =>
        host.download(calls.exportRepo, { params: { repo: home } })
      await saveExport(file, { service: host.origin, did: home, open })
    })
  },
}

export const addRotationKey: Command = {
  usage: `<home> <key file> ${SIGN_IN}`,
  summary: "Put a rotation key of yours in a home's DID. It makes the file, unless that exists",
  arity: [2, 2],
  flags: SIGN_IN_FLAGS,
  async run([typed = '', file = ''], flags) {
    const home = parseHome(typed)
    const saved = existsSync(file) ? await readKeyFile(file) : undefined
    await atHome(home, flags, async (host, steward) => {
      const { rotationKeys } = await host.call(calls.getHome, { params: { home } })
      const earlier = rotationKeys?.find((one) => one.steward === steward)?.key
      // Saved first, so that the DID never lists a key that nobody has.
      const key = (saved ?? (await createKeyFile(file))).did()
      await host.call(calls.setRotationKey, { json: { home, key } })
      // The key is for a day when the host is no help, so its word is not enough.
      if (!(await new PlcDirectory(flags.plc).last(home)).rotationKeys.includes(key))
        throw new Error(`${host.origin} took the key, but the home's DID does not list it`)
      console.log(`The DID of ${home} lists ${key}`)
      if (earlier && earlier !== key) console.log(`Your earlier key, ${earlier}, no longer counts`)
      console.log(`Keep ${file} secret and safe: whoever has it can take the home's DID`)
    })
  },
}

export const recoverHome: Command = {
  usage: `<export file> --key <key file> --to <new host> ${SIGN_IN} [--old-host ignore]`,
  summary: 'Bring a home whose host is gone to another, from an export and a rotation key',
  arity: [1, 1],
  flags: [...SIGN_IN_FLAGS, 'key', 'to', 'old-host'],
  async run([file = ''], flags) {
    const to = required(flags.to, '--to')
    const ignoresOldHost = flags['old-host'] !== undefined
    if (ignoresOldHost && flags['old-host'] !== 'ignore')
      throw new Error('--old-host takes only "ignore"')
    const keypair = await readKeyFile(required(flags.key, '--key'))
    const saved = await readHomeExport(file)
    await signedIn(flags, async (session) => {
      const host = await HomeHost.open(to, session)
      const plc = new PlcDirectory(flags.plc ?? host.description.plcUrl)
      await recover({ saved, keypair, steward: session.did, host, plc, ignoresOldHost })
    })
  },
}
