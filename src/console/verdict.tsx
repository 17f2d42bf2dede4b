// Puts into words what listAccess and listReach have said. Nothing here works access out.
import type { PersonAccess } from 'pear-pds/client'
import type { JSX } from 'preact'
import { formatTime } from './format.js'
import { GranteeName } from './names.js'

export type Answer = Partial<Omit<PersonAccess, 'did' | '$type'>>

const ON_COLLECTION: Record<string, string> = {
  reader: 'can read',
  contributor: 'can read, add records, and change their own',
  writer: 'can read, add, change and delete',
}
const ON_RECORD: Record<string, string> = {
  reader: 'can read',
  contributor: 'can read, and change it if they wrote it',
  writer: 'can read, change and delete',
}

function ability(isRecord: boolean, role?: string, canChange?: boolean): string {
  // Someone who is refused a collection may still be allowed some of its records.
  if (!role) return isRecord ? 'no access' : 'no access, except to records that are shared singly'
  if (role === 'manager') return 'can do everything'
  const exact = canChange === undefined ? role : canChange ? 'writer' : 'reader'
  return (isRecord ? ON_RECORD : ON_COLLECTION)[exact] ?? `has the role ${role}`
}

function Why({ reason, decidedBy }: Answer): JSX.Element {
  if (reason === 'blocked') return <>Blocked from everything here</>
  if (!decidedBy) return <>{reason === 'steward' ? 'A steward of this home' : 'The owner'}</>
  const { grantee, effect, rkey } = decidedBy
  const what = rkey ? 'record' : 'collection'
  const who = grantee.startsWith('did:') ? 'them' : <GranteeName id={grantee} />
  return effect === 'allow' ? (
    <>
      The {what} is shared with {who}
    </>
  ) : (
    <>
      The {what} has an exception for {who}
    </>
  )
}

/** What someone can do, until when, and why. It is `isUncertain` while a clique could not be asked. */
export function Verdict({
  answer,
  isRecord,
  isUncertain,
}: {
  answer: Answer
  isRecord: boolean
  isUncertain: boolean
}): JSX.Element {
  const { role, canChange, until, nextRole, reason, decidedBy } = answer
  const end = until ? ` until ${formatTime(until)}; after that: ${ability(isRecord, nextRole)}` : ''
  const text = reason === 'blocked' ? 'no access' : ability(isRecord, role, canChange) + end
  // Nothing outranks a block, or a deny on the record itself.
  const isFinal = !decidedBy || (decidedBy.effect === 'deny' && decidedBy.rkey !== '')
  return (
    <>
      <div class={role ? undefined : 'deny'}>
        {text[0]!.toUpperCase() + text.slice(1)}
        {isUncertain && !isFinal && ' (or more, through a clique that could not be checked)'}
      </div>
      <div class="quiet">
        <Why {...answer} />
      </div>
    </>
  )
}

export function Unreachable({ clique }: { clique: string }): JSX.Element {
  return (
    <p class="notice warning" role="status">
      This list may be incomplete. The server of <GranteeName id={clique} /> is not answering, so
      its members could not be checked. They may have more access than is shown.
    </p>
  )
}
