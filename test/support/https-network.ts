// A stock PDS, a home host, a PLC directory and an app's files, each behind nginx with HTTPS.
import { X509Certificate, hash } from 'node:crypto'
import { mkdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import nodeTls from 'node:tls'
import { freePort, startNetwork } from 'pear-pds/testing'
import { onTestFinished, vi } from 'vitest'
import { launchBrowser } from './browser.js'
import { docBlock } from './docs.js'
import { PROXIES, trustedCertificate } from './web-servers.js'

// OAuth takes a published client only from a host name with a dot. This is `localhost`, written in full.
const NAME = 'localhost.'

/** `site` is the folder that `appUrl` serves. It all ends with the test. */
export async function startHttpsNetwork(folder, site) {
  const tls = trustedCertificate(folder)

  async function serve(config) {
    const port = await freePort()
    const own = join(folder, `nginx-${port}`)
    mkdirSync(own)
    await PROXIES.nginx(own, port, config, tls)
    return {
      tlsPort: port,
      url: `https://${NAME}:${port}`,
      requests: () => readFileSync(join(own, 'access.log'), 'utf8'),
    }
  }
  async function proxy() {
    const port = await freePort()
    const config = docBlock('install.md', 'nginx').replaceAll('localhost:3000', `127.0.0.1:${port}`)
    return { port, ...(await serve(config)) }
  }

  const [plc, stock, home] = [await proxy(), await proxy(), await proxy()]
  // A home host must be on port 443, which only root may open. So connections are sent to its real port.
  // They go by address, since few hosts files list this spelling, and DNS must not be asked.
  home.url = `https://${NAME}`
  const { connect } = nodeTls
  vi.spyOn(nodeTls, 'connect').mockImplementation((options, ...rest) => {
    if (options.host !== NAME) throw new Error(`${options.host} is not in this network`)
    const port = Number(options.port) === 443 ? home.tlsPort : options.port
    return connect({ ...options, host: '127.0.0.1', port }, ...rest)
  })
  const app = await serve(`
    types { text/html html; text/css css; text/javascript js; application/json json; }
    server {
      listen 443 ssl;
      ssl_certificate /fullchain.pem;
      ssl_certificate_key /privkey.pem;
      root ${site};
    }`)
  const behind = ({ port, url }) => ({
    port,
    env: {
      PDS_HOSTNAME: new URL(url).host,
      PDS_SERVICE_DID: `did:web:${encodeURIComponent(new URL(url).host)}`,
      PDS_DEV_MODE: 'false',
      PDS_RATE_LIMITS_ENABLED: 'true',
      // In production a PDS calls no loopback address.
      PDS_DISABLE_SSRF_PROTECTION: 'true',
    },
  })
  const network = await startNetwork({
    plcPort: plc.port,
    homeHost: 'home',
    hosts: {
      home: { ...behind(home), accounts: ['alice'] },
      stock: { ...behind(stock), accounts: ['dave'], pear: false },
    },
  })
  onTestFinished(network.close)

  const { publicKey } = new X509Certificate(readFileSync(tls.certificate))
  const pin = hash('sha256', publicKey.export({ type: 'spki', format: 'der' }), 'base64')
  const browser = await launchBrowser(
    `--ignore-certificate-errors-spki-list=${pin}`,
    `--host-resolver-rules=MAP ${NAME}:443 127.0.0.1:${home.tlsPort}, MAP ${NAME} 127.0.0.1, MAP * ~NOTFOUND`,
  )
  onTestFinished(() => browser.close())
  return { accounts: network.accounts, browser, app, plc, stock, home }
}
