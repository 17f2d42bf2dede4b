import { createInterface } from 'node:readline/promises'
import { Writable } from 'node:stream'
import { errorOf, isPearError } from '../client/errors.js'
import { PearClient } from '../client/index.js'
import { accountName } from '../protocol/account-names.js'
import { agentFor, atHost } from './agent.js'
import { withTidyUp } from './command.js'

export interface Session {
  service: string
  did: string
  accessJwt: string
  pear: PearClient
}

/**
 * Signs in for the length of `work`. The password comes from `variable` or from the terminal, never
 * from an argument that `ps` would show.
 */
export async function withSession<T>(
  service: string,
  account: string,
  variable: string,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  const identifier = accountName(account)
  const password =
    process.env[variable] || (await ask(`Password of ${identifier} at ${service}`, variable))
  const createSession = async (
    authFactorToken?: string,
  ): Promise<Record<'did' | 'accessJwt' | 'refreshJwt', string>> => {
    const response = await agentFor(service).fetchHandler(
      '/xrpc/com.atproto.server.createSession',
      {
        method: 'POST',
        headers: { 'content-type': 'application/json' },
        body: JSON.stringify({ identifier, password, authFactorToken }),
      },
    )
    const session = response.ok && (await response.json().catch(() => undefined))
    if (!session?.accessJwt) throw await errorOf(response)
    return session
  }
  const { did, accessJwt, refreshJwt } = await createSession()
    .catch(async (error) => {
      if (!isPearError(error, 'AuthFactorTokenRequired')) throw error
      return createSession(await ask('Code from your email', 'a privileged app password'))
    })
    .catch(atHost(service))
  const signOut = (): Promise<unknown> =>
    agentFor(service, `Bearer ${refreshJwt}`)
      .fetchHandler('/xrpc/com.atproto.server.deleteSession', { method: 'POST' })
      .catch(() => undefined)
  const pear = new PearClient(agentFor(service, `Bearer ${accessJwt}`, did))
  return withTidyUp(signOut, () => work({ service, did, accessJwt, pear }))
}

async function ask(question: string, alternative: string): Promise<string> {
  if (!process.stdin.isTTY)
    throw new Error(`${question}: there is no terminal to ask at. Use ${alternative}`)
  process.stderr.write(`${question}: `)
  const unseen = new Writable({ write: (_chunk, _encoding, done) => done() })
  const terminal = createInterface({ input: process.stdin, output: unseen, terminal: true })
  try {
    return await terminal.question('')
  } finally {
    terminal.close()
    process.stderr.write('\n')
  }
}
