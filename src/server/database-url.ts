const LOCAL = /^(localhost|127(\.\d+){3}|\[?::1\]?|(\/|%2f).*)$/i
const TLS_MODES = ['prefer', 'require', 'verify-ca', 'verify-full', 'no-verify']

type Environment = Record<string, string | undefined>

/** Where the `pg` driver connects for this URL, and whether with TLS. Unlike `psql`, it must be asked to. */
export function transportOf(url: string, env: Environment): { host: string; hasTls: boolean } {
  // `URL` would refuse a user with no host, which the driver takes.
  const [, named, query] = /^[^/]*\/\/(?:[^/?#]*@)?(\[.*?\]|[^:/?#]*)[^?#]*([^#]*)/.exec(url) ?? []
  const { host, ssl, sslmode, sslcert, sslkey, sslrootcert, sslnegotiation } = Object.fromEntries(
    new URLSearchParams(query),
  )
  function hasTls(): boolean {
    if (sslmode) return sslmode !== 'disable'
    if (sslcert || sslkey || sslrootcert) return true
    if (ssl !== undefined) return ssl !== '0' && ssl !== ''
    return sslnegotiation === 'direct' || TLS_MODES.includes(env.PGSSLMODE ?? '')
  }
  return { host: host || named || env.PGHOST || 'localhost', hasTls: hasTls() }
}

/** A warning, if private data would cross a network in plain text. It never quotes the password. */
export function plainTextWarning(
  url: string | undefined,
  env: Environment,
  isLocal = (host: string): boolean => LOCAL.test(host),
): string | undefined {
  if (!url) return undefined
  const { host, hasTls } = transportOf(url, env)
  if (hasTls || isLocal(host)) return undefined
  return `PEAR_DATABASE_URL reaches ${host} in plain text. Add sslmode=verify-full to it`
}
