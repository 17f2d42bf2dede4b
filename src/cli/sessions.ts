import { createInterface } from 'node:readline/promises'
import { Writable } from 'node:stream'
import { PearClient } from '../client/index.js'
import { errorOf, isPearError } from '../client/transport.js'
import { agentFor } from './agent.js'

/** The password comes from `variable` or from the terminal, never from an argument that `ps` would show. */
export async function signIn(
  service: string,
  identifier: string,
  variable: string,
): Promise<{ did: string; pear: PearClient }> {
  const password =
    process.env[variable] || (await ask(`Password of ${identifier} at ${service}`, variable))
  const createSession = async (
    authFactorToken?: string,
  ): Promise<{ did: string; accessJwt: string }> => {
    const response = await agentFor(service).fetchHandler(
      '/xrpc/com.atproto.server.createSession',
      {
        method: 'POST',
        headers: { 'content-type': 'application/json' },
        body: JSON.stringify({ identifier, password, authFactorToken }),
      },
    )
    if (!response.ok) throw await errorOf(response)
    return response.json()
  }
  const { did, accessJwt } = await createSession().catch(async (error) => {
    if (!isPearError(error, 'AuthFactorTokenRequired')) throw error
    return createSession(await ask('Code from your email', 'a privileged app password'))
  })
  return { did, pear: new PearClient(agentFor(service, `Bearer ${accessJwt}`, did)) }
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
