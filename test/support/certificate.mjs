import { execFileSync } from 'node:child_process'
import { join } from 'node:path'

const REQUEST = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1
  -subj /CN=localhost -addext subjectAltName=DNS:localhost`

/** Writes a self-signed certificate for `localhost`. `options` are those of the process that does. */
export function makeCertificate(folder, options = {}) {
  const [certificate, key] = [join(folder, 'certificate.pem'), join(folder, 'key.pem')]
  execFileSync('openssl', [...REQUEST.split(/\s+/), '-out', certificate, '-keyout', key], {
    ...options,
    stdio: 'pipe',
  })
  return { certificate, key }
}
