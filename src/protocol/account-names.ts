// How people name accounts. The host, the commands, the console and the client all read names here.

// Apps wrap a handle in direction marks, which a copy takes along.
const INVISIBLE = /[\u200b-\u200f\u202a-\u202e\u2066-\u2069\ufeff]/g
const LINK = /^(?:at:\/\/|(?:https?:\/\/)?[^/]+\/profile\/|https?:\/\/(?=[^/]+\/?$))([^/?#]+)/i

/** The DID, or the handle in lower case, in `@Alice.test`, a link to a profile or an `at://` URI. */
export function accountName(text: string): string {
  const typed = text.replace(INVISIBLE, '').trim()
  const linked = LINK.exec(typed)?.[1]
  const name = (linked ? unescaped(linked) : typed).replace(/^@/, '')
  return /^did:/i.test(name) ? name : name.toLowerCase()
}

/** The names in a text that may hold several, between commas or spaces. */
export function accountNames(text: string): string[] {
  return text
    .split(/[\s,]+/)
    .map(accountName)
    .filter(Boolean)
}

// A did:web holds a percent sign of its own, so one that is not escaped stays as it is.
function unescaped(part: string): string {
  try {
    return /^did:/i.test(part) ? part : decodeURIComponent(part)
  } catch {
    return part
  }
}
