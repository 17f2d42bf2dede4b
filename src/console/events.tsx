// The log, as sentences. Each says what was done, and never what access followed from it.
import { type AccessEvent, type AccessLogPage, splitRecordUri } from 'pear-pds/client'
import type { ComponentChildren, JSX } from 'preact'
import { isClique } from '../protocol/ids.js'
import { withOptions } from './address.js'
import { formatTime, visible } from './format.js'
import { List, pagesOf } from './loading.js'
import { GranteeName, PersonLink, TargetName } from './names.js'
import { useUser } from './user.js'

/** WHAT is the record, collection or clique, and WHO the person or clique that it was done to. */
const SENTENCES: Record<string, string> = {
  read: 'read WHAT',
  readBlob: 'opened a file in WHAT',
  list: 'looked through WHAT',
  readVersions: 'read the history of WHAT',
  readDocument: 'read the document of WHAT',
  editDocument: 'edited the document of WHAT',
  compactDocument: 'compacted the document of WHAT',
  rewindDocument: 'undid a compaction of WHAT',
  create: 'created WHAT',
  update: 'changed WHAT',
  delete: 'deleted WHAT',
  uploadBlob: 'uploaded a file',
  configure: 'changed the settings of WHAT',
  purgeVersions: 'erased earlier versions of WHAT',
  allow: 'shared WHAT with WHO',
  removeAllow: 'undid a share of WHAT with WHO',
  deny: 'made an exception to WHAT for WHO',
  removeDeny: 'removed an exception to WHAT for WHO',
  keepDeny: 'made a change that kept an exception to WHAT for WHO',
  block: 'blocked WHO',
  unblock: 'unblocked WHO',
  addMember: 'added WHO to WHAT',
  removeMember: 'removed WHO from WHAT',
  setRole: 'changed the role of WHO in WHAT',
  updateClique: 'changed the name or settings of WHAT',
  deleteClique: 'deleted the clique WHAT',
  createInvite: 'made an invite link for WHAT',
  revokeInvite: 'revoked an invite link for WHAT',
  addSteward: 'made WHO a steward',
  removeSteward: 'removed WHO as a steward',
  updateHome: 'changed the name or collections of this home',
  deleteHome: 'deleted this home',
  restoreHome: 'restored this home',
  setRotationKey: 'changed their recovery key for this home',
  startMove: 'began to move this home to another server',
  cancelMove: 'called off the move of this home',
  finishMove: 'moved this home to another server',
  exportRepo: 'downloaded a copy of the data',
  importRepo: 'loaded data from a file',
}
const DONE_TO_ONESELF: Record<string, string> = {
  addMember: 'joined WHAT',
  removeMember: 'left WHAT',
  addSteward: 'became a steward',
  removeSteward: 'stepped down as a steward',
}

type Row = AccessEvent & { index: number; gone: NonNullable<AccessLogPage['cliques']> }

export function Events({
  did,
  uri,
  version,
}: {
  did?: string
  uri?: string
  version?: number
}): JSX.Element {
  const { pear, repo } = useUser()
  async function* rows(): AsyncGenerator<Row> {
    let index = 0
    const pages = pagesOf((cursor) => pear.listAccessLog({ repo, did, uri, cursor, limit: 100 }))
    for await (const { events, cliques = [] } of pages) {
      const gone = cliques.filter(({ isDeleted }) => isDeleted)
      for (const event of events) yield { ...event, gone, index: index++ }
    }
  }
  const empty =
    did || uri
      ? 'The log has nothing about this.'
      : 'Nothing yet. Shares, and what others read and change, appear here.'
  return (
    <List items={rows} version={version} empty={empty}>
      {(row) => <Event {...row} filter={{ did, uri }} />}
    </List>
  )
}

function Event({
  at,
  actor,
  action,
  uri = '',
  subject,
  role,
  gone,
  filter,
}: Row & { filter: { did?: string; uri?: string } }): JSX.Element {
  const { did, link } = useUser()

  function name(id: string): JSX.Element {
    const deleted = gone.find(({ clique }) => clique === id)
    if (deleted)
      return (
        <>
          <bdi>{visible(deleted.name) ?? 'an unnamed clique'}</bdi> (deleted)
        </>
      )
    if (isClique(id) || !id.startsWith('habitat:')) return <GranteeName id={id} />
    const [collection = '', rkey] = id.split('/').slice(3)
    return (
      <>
        {!rkey && 'the collection '}
        <TargetName collection={collection} rkey={rkey} />
      </>
    )
  }

  const sentence =
    (subject === actor && DONE_TO_ONESELF[action]) || SENTENCES[action] || `did "${action}"`
  const words = sentence.split(/(WHAT|WHO)/).map((part): ComponentChildren => {
    if (part === 'WHAT') return uri ? name(uri) : 'the data'
    if (part === 'WHO') return subject ? name(subject) : 'someone'
    return part
  })
  return (
    <div class="grow">
      {actor === did ? 'You' : <PersonLink did={actor} />} {words}
      {role && (role !== 'reader' || action === 'setRole') && ` (role: ${role})`}
      <div class="quiet">
        {formatTime(at)}
        {splitRecordUri(uri) && !filter.uri && (
          <>
            {' · '}
            <a href={withOptions(link('log'), { ...filter, uri })}>Only this record</a>
          </>
        )}
      </div>
    </div>
  )
}
