// A page's address is in the fragment: `#/<part>/<part>?<options>`.

export function href(...parts: string[]): string {
  return `#/${parts.map(encodeURIComponent).join('/')}`
}

export function withOptions(address: string, options: Record<string, string | undefined>): string {
  const given = Object.entries(options).filter((entry): entry is [string, string] => !!entry[1])
  const [path = ''] = address.split('?')
  return given.length > 0 ? `${path}?${new URLSearchParams(given)}` : path
}

export function partsOf(address: string): string[] {
  const [, ...parts] = address.split('?')[0]!.split('/')
  // Unlike decodeURIComponent, this does not throw on a mistyped address.
  return parts.map((part) => new URLSearchParams(`part=${part}`).get('part') ?? '')
}

/** Of the page that is open. */
export function option(name: string): string | undefined {
  return new URLSearchParams(location.hash.split('?')[1]).get(name) || undefined
}
