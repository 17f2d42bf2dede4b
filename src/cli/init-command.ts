import { randomBytes } from 'node:crypto'
import { existsSync, mkdirSync, readdirSync } from 'node:fs'
import { homedir } from 'node:os'
import { dirname, join, relative, resolve, sep } from 'node:path'
import { isValidHandle } from '@atproto/syntax'
import { readSettings } from '../server/settings.js'
import { messageOf } from '../server/util/message-of.js'
import { originOf } from './agent.js'
import type { Command } from './command.js'
import { PUBLIC_PLC } from './plc-directory.js'
import { createSecretFile } from './secret-file.js'

interface Choices {
  hostname: string
  port: number
  data: string
  plc: string
  homes: string
}

export const init: Command = {
  usage:
    '<host name> [--out pds.env] [--data <folder>] [--port 3000] [--homes <PDS names>] [--plc <url>]',
  summary: 'Write the settings and fresh secrets of a host that serves only homes',
  arity: [1, 1],
  flags: ['out', 'data', 'port', 'homes', 'plc'],
  async run([address = ''], flags) {
    const file = pathOf(flags.out ?? 'pds.env', '--out')
    if (existsSync(file))
      throw new Error(
        `${file} exists, and may hold a host's only keys. Choose another name with --out`,
      )
    if (!existsSync(dirname(file))) throw new Error(`There is no folder ${dirname(file)}`)
    const { hostname, port } = parseAddress(address, flags.port)
    const data = pathOf(flags.data ?? join(dirname(file), 'data'), '--data')
    if (relative(data, file).split(sep)[0] !== '..')
      throw new Error('Keep the settings outside the data folder, or a copy of it has its own key')
    const plc = parsePlc(hostname, flags.plc)
    const text = envFileOf({ hostname, port, data, plc, homes: parseHomes(flags.homes) })
    makeEmptyFolder(data)
    createSecretFile(file, text)
    const origin = hostname === 'localhost' ? `http://localhost:${port}` : `https://${hostname}`
    console.log(`Wrote ${file}. Copy it to a safe place now: its keys cannot be made again`)
    console.log(`Start the host with: pear-pds serve --env-file ${file}`)
    if (hostname !== 'localhost')
      console.log(`Have a reverse proxy serve ${origin} from port ${port}`)
    console.log(`Apps name it as homeHost: '${origin}'`)
  },
}

/** A shell leaves the `~` of `--data=~/pds` as it is. */
function pathOf(typed: string, flag: string): string {
  if (typed.trim() === '') throw new Error(`${flag} needs a path`)
  return resolve(typed.replace(/^~(?=\/|$)/, homedir()))
}

function parseAddress(typed: string, portFlag?: string): Pick<Choices, 'hostname' | 'port'> {
  const text = typed.trim()
  const url = URL.parse(text.includes('://') ? text : `https://${text}`)
  const hostname = url?.hostname.replace(/\.$/, '') ?? ''
  const isLocal = hostname === 'localhost'
  // A handle has the syntax of a public host name, and no IP address passes for one.
  if (!url || !/^https?:$/.test(url.protocol) || !(isLocal || isValidHandle(hostname)))
    throw new Error(`"${text}" is not a host name, such as homes.example.com or localhost`)
  if (url.href !== `${url.origin}/`)
    throw new Error(`A host has a name to itself, with no path or user. Give only ${hostname}`)
  if (!isLocal && (url.protocol === 'http:' || url.port))
    throw new Error(
      `Other hosts will call https://${hostname}, on port 443. Give only the name, and the port behind your proxy as --port`,
    )
  const port = (portFlag ?? (url.port || '3000')).trim()
  if (!/^\d+$/.test(port) || +port < 1 || +port > 65_535)
    throw new Error('--port must be a number from 1 to 65535')
  if (url.port && +url.port !== +port)
    throw new Error(`${text} and --port ${port} name different ports`)
  return { hostname, port: +port }
}

function parsePlc(hostname: string, typed?: string): string {
  const plc = typed === undefined ? PUBLIC_PLC : originOf(typed.trim())
  if (hostname === 'localhost' && plc === PUBLIC_PLC)
    throw new Error(
      'A host on localhost needs --plc with a local PLC directory, since the public one keeps every DID for good',
    )
  return plc
}

function parseHomes(typed = 'on'): string {
  try {
    const { homes } = readSettings({ homes: typed }, {})
    if (homes !== 'off') return homes
  } catch {
    // The message below serves for both.
  }
  throw new Error(
    '--homes must be on, or a list of PDS host names, such as pds.example.com,*.host.bsky.network',
  )
}

function makeEmptyFolder(folder: string): void {
  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 })
  } catch (error) {
    throw new Error(`Cannot make the data folder ${folder}: ${messageOf(error)}`)
  }
  // The root of a new disk has this one.
  if (readdirSync(folder).some((name) => name !== 'lost+found'))
    throw new Error(
      `${folder} is not empty, and new keys would not open a host's data there. Use its own settings, or choose another folder with --data`,
    )
}

function envFileOf({ hostname, port, data, plc, homes }: Choices): string {
  const secret = (): string => randomBytes(32).toString('hex')
  const local = `
# For a trial on one machine: it allows plain http, and calls to private addresses.
PDS_DEV_MODE=true
PDS_SERVICE_DID=did:web:localhost%3A${port}
`
  return `# A Pear host that serves only homes.

# Every home's DID names this host, so the name cannot change later.
PDS_HOSTNAME=${hostname}
PDS_PORT=${port}
PDS_DID_PLC_URL=${plc}
PDS_DATA_DIRECTORY=${quoted(data)}
PDS_BLOBSTORE_DISK_LOCATION=${quoted(join(data, 'blobs'))}
${hostname === 'localhost' ? local : ''}
# Nobody can sign up without an invite code, and there is none.
PDS_INVITE_REQUIRED=true
PDS_CRAWLERS=
PDS_RATE_LIMITS_ENABLED=true
LOG_ENABLED=true

# For whom homes are made: on for anyone, or a list of PDS host names.
PEAR_HOMES=${homes}

# Never lose these two. The first decrypts the data, and the second controls the homes' DIDs.
PEAR_ENCRYPTION_KEY=${secret()}
PDS_PLC_ROTATION_KEY_K256_PRIVATE_KEY_HEX=${secret()}

# These can be replaced.
PDS_ADMIN_PASSWORD=${secret()}
PDS_JWT_SECRET=${secret()}
PDS_DPOP_SECRET=${secret()}
`
}

/** So that Pear, Node and a shell all read the same path. */
function quoted(path: string): string {
  if (/['\p{Cc}\ufffd]/u.test(path))
    throw new Error(`A settings file cannot name ${JSON.stringify(path)}. Choose another --data`)
  return /^[\w/.-]+$/.test(path) ? path : `'${path}'`
}
