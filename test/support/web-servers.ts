// Real nginx and Caddy, on loopback.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { delimiter, dirname, join } from 'node:path'
import { getCACertificates, setDefaultCACertificates } from 'node:tls'
import { freePort } from 'pear-pds/testing'
import { onTestFinished } from 'vitest'
import { makeCertificate } from './certificate.mjs'
import { filesUnder } from './helpers.js'
import { launch } from './process.js'

function locate(program) {
  const found = [...process.env.PATH.split(delimiter), '/usr/sbin']
    .map((folder) => join(folder, program))
    .find(existsSync)
  if (!found && process.env.CI)
    throw new Error(`CI must run the proxy tests, but there is no ${program}`)
  if (!found) process.stderr.write(`\nSKIPPING THE TESTS OF ${program}: it is not installed.\n\n`)
  return found
}
export const [nginx, caddy] = [locate('nginx'), locate('caddy')]

/** Each runs a configuration on loopback, in front of a host, with all logs in its output. */
export const PROXIES = {
  nginx(folder, port, config, tls) {
    const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
      (name) => `${name}_temp_path ${folder}/${name};`,
    )
    const site = tls
      ? config
          .replace('443', `127.0.0.1:${port}`)
          .replace(/\S+fullchain.pem/, tls.certificate)
          .replace(/\S+privkey.pem/, tls.key)
      : config.replace(/443 ssl[^;]*/, `127.0.0.1:${port}`).replaceAll(/ssl_certificate.*/g, '')
    writeFileSync(
      join(folder, 'config'),
      `daemon off; master_process off; pid ${folder}/pid; error_log stderr info; events {}
      http { access_log ${folder}/access.log; ${temporary.join(' ')} ${site} }`,
    )
    return launch(nginx, ['-e', 'stderr', '-c', join(folder, 'config')], { ready: /getrlimit/ })
  },
  caddy(folder, port, config, tls) {
    const start = tls
      ? `https://localhost:${port} {\ntls ${tls.certificate} ${tls.key}`
      : `http://localhost:${port} {`
    const site = config
      .replace('*.pds.example.com, pds.example.com {', `${start}\nbind 127.0.0.1`)
      .replace('\n{\n', '\n{\nadmin off\nauto_https off\n')
    writeFileSync(join(folder, 'config'), site)
    return launch(caddy, ['run', '--adapter', 'caddyfile', '--config', join(folder, 'config')], {
      env: { XDG_DATA_HOME: folder, XDG_CONFIG_HOME: folder },
      ready: /serving initial/,
    })
  },
}

export async function inFrontOf(host, name, config, tls?) {
  // A host that listens elsewhere leaves its own port to the proxy.
  const { listenPort } = host.options
  const port = listenPort ? host.env.PDS_PORT : await freePort()
  const folder = join(dirname(host.directory), `proxy-${port}`)
  mkdirSync(folder)
  const server = await PROXIES[name](
    folder,
    port,
    config.replaceAll('localhost:3000', `127.0.0.1:${listenPort ?? host.env.PDS_PORT}`),
    tls,
  )
  const logs = () =>
    server.output +
    filesUnder(folder)
      .filter((file) => file.endsWith('.log'))
      .map((file) => readFileSync(file))
      .join()
  return { url: `${tls ? 'https' : 'http'}://localhost:${port}`, logs }
}

/** A certificate that every `fetch` and `WebSocket` in this process trusts, until the test ends. */
export function trustedCertificate(folder) {
  const tls = makeCertificate(folder)
  const usual = getCACertificates()
  setDefaultCACertificates([readFileSync(tls.certificate, 'utf8')])
  onTestFinished(() => setDefaultCACertificates(usual))
  return tls
}
