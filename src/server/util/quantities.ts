const PREFIXES = ['', 'k', 'm', 'g', 't']
const SECONDS: Record<string, number> = {
  '': 1,
  s: 1,
  m: 60,
  min: 60,
  h: 3600,
  d: 86_400,
  w: 604_800,
}

/** `5000`, `5GB` or `1.5 GiB`. Undefined for anything else. */
export function parseBytes(text: string): number | undefined {
  const [, number, prefix = '', binary] = /^(\d+(?:\.\d+)?) ?(?:([kmgt])(i)?)?b?$/i.exec(text) ?? []
  const unit = (binary ? 1024 : 1000) ** PREFIXES.indexOf(prefix.toLowerCase())
  return number === undefined ? undefined : scaled(number, unit)
}

/** `600`, `10m` or `30d`. Undefined for anything else. */
export function parseSeconds(text: string): number | undefined {
  const [, number, unit = ''] = /^(\d+(?:\.\d+)?) ?(s|min|m|h|d|w)?$/.exec(text) ?? []
  return number === undefined ? undefined : scaled(number, SECONDS[unit]!)
}

// With no unit, 1.000 may mean a thousand.
function scaled(number: string, unit: number): number | undefined {
  const value = Math.round(Number(number) * unit)
  return Number.isSafeInteger(value) && (unit > 1 || !number.includes('.')) ? value : undefined
}
