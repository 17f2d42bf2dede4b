// An invite is a secret and then its clique's id, both in base64url, so any client can route it.

export const INVITE_SECRET_BYTES = 18
const SECRET_LENGTH = (INVITE_SECRET_BYTES * 4) / 3

export function formatInvite(secret: string, clique: string): string {
  const id = btoa(clique.slice('clique:'.length))
  return secret + id.replace(/=/g, '').replace(/\+/g, '-').replace(/\//g, '_')
}

/** The clique that an invite claims to be for. Undefined if the text is no invite. */
export function cliqueOfInvite(invite: string): string | undefined {
  try {
    const id = atob(invite.slice(SECRET_LENGTH).replace(/-/g, '+').replace(/_/g, '/'))
    return /^did:[a-z]+:[\w.:%-]+\/[\w.~-]{1,128}$/.test(id) ? `clique:${id}` : undefined
  } catch {
    return undefined
  }
}

/** The invite in what a person pasted: the invite itself, or a link that has it in its fragment. */
export function inviteIn(text: string): string | undefined {
  // Mail and chat programs percent-encode a link, some of them twice.
  const plain = text.replace(/%(?:25)*([\da-f]{2})/gi, (_, hex) =>
    String.fromCharCode(parseInt(hex, 16)),
  )
  return plain.match(/[\w-]{40,}/g)?.find(cliqueOfInvite)
}
