import type { AccessEvent } from 'pear-pds/client'
import type { JSX } from 'preact'
import { isClique } from '../../protocol/ids.js'
import { List } from '../loading.js'
import { GranteeName, Handle, formatTime, href } from '../names.js'
import { useUser } from '../session.js'

// The words before the subject, and those before the record, collection or clique.
const PHRASES: Record<string, [string, string?]> = {
  read: ['read'],
  readBlob: ['opened a file in'],
  list: ['listed'],
  readVersions: ['read the history of'],
  configure: ['changed the settings of'],
  purgeVersions: ['deleted earlier versions of'],
  allow: ['let', 'read'],
  deny: ['blocked', 'from'],
  removeAllow: ['stopped', 'from reading'],
  removeDeny: ['unblocked', 'from'],
  addMember: ['added', 'to'],
  removeMember: ['removed', 'from'],
  deleteClique: ['deleted'],
  create: ['created'],
  update: ['changed'],
  delete: ['deleted'],
  uploadBlob: ['uploaded a file'],
  setRole: ['changed the role of', 'in'],
  keepDeny: ['made a change that leaves', 'blocked from'],
  updateClique: ['changed'],
  createInvite: ['made an invite to'],
  revokeInvite: ['revoked an invite to'],
}

export function ActivityPage(): JSX.Element {
  const { pear } = useUser()
  return (
    <>
      <h1>Access log</h1>
      <section>
        <List
          items={() => pear.accessLog({ limit: 100 })}
          empty="Nothing yet. Your shares, and reads and writes by others, appear here."
        >
          {(event) => <Event {...event} />}
        </List>
      </section>
    </>
  )
}

function Event({ at, actor, action, uri = '', subject, role }: AccessEvent): JSX.Element {
  const { did } = useUser()
  const hasLeft = action === 'removeMember' && subject === actor
  const [verb, link] = hasLeft ? ['left'] : (PHRASES[action] ?? [action])
  const path = uri.split('/').slice(2)
  return (
    <div class="grow">
      {actor === did ? 'You' : <Handle did={actor} />} {verb}{' '}
      {subject && uri && !hasLeft && <GranteeName id={subject} />} {link}{' '}
      {isClique(uri) ? (
        <GranteeName id={uri} />
      ) : (
        <a href={href('records', ...path)}>{path.slice(1).join('/')}</a>
      )}
      {role && role !== 'reader' && ` as ${role}`}
      <div class="quiet">{formatTime(at)}</div>
    </div>
  )
}
