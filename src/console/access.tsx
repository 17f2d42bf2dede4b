import type { PersonAccess } from 'pear-pds/client'
import type { JSX } from 'preact'
import { ActionButton } from './actions.js'
import { cliquesAddingTo } from './known-cliques.js'
import { List, pagesOf } from './loading.js'
import { GranteeName, PersonLink } from './names.js'
import { useUser } from './user.js'
import { type Answer, Unreachable, Verdict } from './verdict.js'

export interface Target {
  collection: string
  /** Absent for the whole collection. */
  rkey?: string
}

export interface Changing {
  version: number
  onChange(): void
}

type Row =
  | { kind: 'unreachable'; clique: string }
  | { kind: 'anyone'; answer: Answer; isUncertain: boolean }
  | { kind: 'person'; answer: PersonAccess; isUncertain: boolean }
  | { kind: 'adding'; clique: string }
  | { kind: 'nobodyElse' }

const FILES_STAY_OPEN =
  'Someone who is kept out of this record can still open a file in it, if that file is also in another record here that they can read.'

/** Who reaches a record or a collection, as the host's rule decides. `hasFiles` is absent until it is known. */
export function Access({
  collection,
  rkey,
  hasFiles,
  version,
  onChange,
}: Target & Changing & { hasFiles?: boolean }): JSX.Element {
  const user = useUser()
  const { did, pear, repo } = user

  async function* rows(): AsyncGenerator<Row> {
    const unreachable = new Set<string>()
    let isOpen = false
    let isShared = false
    const pages = pagesOf((cursor) => pear.listAccess({ repo, collection, rkey, cursor }))
    for await (const page of pages) {
      for (const clique of page.unreachable ?? []) {
        if (!unreachable.has(clique)) yield { kind: 'unreachable', clique }
        unreachable.add(clique)
      }
      const isUncertain = !!page.unreachable?.length
      if (page.anyone && !isOpen) yield { kind: 'anyone', answer: page.anyone, isUncertain }
      isOpen ||= !!page.anyone
      isShared ||= page.people.some(({ decidedBy }) => decidedBy)
      for (const answer of [...page.people, ...page.refused])
        yield { kind: 'person', answer, isUncertain }
    }
    if (!isOpen && !isShared && unreachable.size === 0) yield { kind: 'nobodyElse' }
    // listAccess leaves these out, since no entry stands behind them.
    if (!rkey)
      for (const clique of await cliquesAddingTo(user, collection)) yield { kind: 'adding', clique }
  }

  const keepOut = (person: string): Promise<void> =>
    pear
      .addPermission({ repo, collection, rkey, grantees: [person], effect: 'deny' })
      .then(onChange)

  function show(row: Row): JSX.Element {
    if (row.kind === 'unreachable') return <Unreachable clique={row.clique} />
    if (row.kind === 'adding')
      return (
        <div class="grow">
          Contributors, writers and managers in <GranteeName id={row.clique} /> can add records
          here, which that clique then shares.
        </div>
      )
    if (row.kind === 'nobodyElse')
      return (
        <span class="quiet">
          {rkey ? 'Nobody else has access.' : 'Nobody else has the whole collection.'}
        </span>
      )
    const person = row.kind === 'person' ? row.answer.did : undefined
    const { role, decidedBy } = row.answer
    return (
      <>
        <div class="grow">
          {person ? <PersonLink did={person} /> : <strong>Anyone else who is signed in</strong>}
          {person === did && ' (you)'}
          <Verdict answer={row.answer} isRecord={!!rkey} isUncertain={row.isUncertain} />
        </div>
        {person && rkey && role && decidedBy && (
          <ActionButton
            kind="danger"
            confirm={hasFiles === false ? undefined : `${FILES_STAY_OPEN} Keep them out?`}
            action={() => keepOut(person)}
          >
            Keep out of this record
          </ActionButton>
        )}
      </>
    )
  }

  return (
    <section aria-label="Who has access">
      <h2>{rkey ? 'Who has access' : 'Who has access to the whole collection'}</h2>
      {!rkey && (
        <p class="quiet">
          A record with shares or exceptions of its own can differ. Those are listed under Shares.
        </p>
      )}
      {hasFiles && <p class="quiet">{FILES_STAY_OPEN}</p>}
      <List items={rows} version={version} empty="Nobody.">
        {show}
      </List>
    </section>
  )
}
