import { once } from 'node:events'
import { createServer } from 'node:http'
import { Secp256k1Keypair } from '@atproto/crypto'
import { createServiceJwt } from '@atproto/xrpc-server'
import { freePort } from 'pear-pds/testing'
import { onTestFinished } from 'vitest'

/** A did:web account on a host of its own, which answers however a test tells it to. */
export async function startImpostor(description?, spell = (did) => did) {
  const port = await freePort()
  const did = spell(`did:web:localhost%3A${port}`)
  const impostor = {
    did,
    keypair: await Secp256k1Keypair.create(),
    calls: [],
    isUnresolvable: false,
    /** Returns a JSON body, or answers through `res`. */
    answer: (_call, res) => void res.writeHead(500).end(),
    token: async (aud, method) =>
      `Bearer ${await createServiceJwt({ iss: did, aud, lxm: `network.habitat.${method}`, keypair: impostor.keypair })}`,
  }
  const documentOf = () => ({
    id: did,
    verificationMethod: [
      {
        id: `${did}#atproto`,
        type: 'Multikey',
        controller: did,
        publicKeyMultibase: impostor.keypair.did().slice(8),
      },
    ],
    service: [
      {
        id: '#atproto_pds',
        type: 'AtprotoPersonalDataServer',
        serviceEndpoint: `http://localhost:${port}`,
      },
    ],
  })
  const server = createServer({ keepAliveTimeout: 0 }, async (req, res) => {
    const send = (json) =>
      json && res.setHeader('content-type', 'application/json').end(JSON.stringify(json))
    const url = new URL(req.url, 'http://localhost')
    if (url.pathname === '/.well-known/did.json')
      return impostor.isUnresolvable ? res.writeHead(503).end() : send(documentOf())
    const method = url.pathname.replace('/xrpc/network.habitat.', '')
    if (method === 'server.describeServer' && description) return send(description)
    const body = Buffer.concat(await req.toArray()).toString()
    const call = { method, params: url.searchParams, body, headers: req.headers }
    impostor.calls.push(call)
    send(await impostor.answer(call, res))
  })
  await once(server.listen(port, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close().closeAllConnections())
  return impostor
}
