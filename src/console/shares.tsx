// Stored entries, as the things that a person can undo. They do not say who has access.
import type { Permission } from 'pear-pds/client'
import type { JSX } from 'preact'
import { ANYONE, cliqueOwner, isClique } from '../protocol/ids.js'
import type { Changing, Target } from './access.js'
import { ActionButton, ActionForm, HandleField } from './actions.js'
import { OpensNothing } from './closed-cliques.js'
import { counted, formatTime } from './format.js'
import { didsOf } from './identities.js'
import { listedCliques } from './known-cliques.js'
import { List, useLoad } from './loading.js'
import { CliqueName, GranteeName, TargetName } from './names.js'
import { loweringWarning, undoingWarning } from './role-changes.js'
import { RoleField } from './roles.js'
import { useUser } from './user.js'

const EXPIRIES = { Never: 0, 'In an hour': 1, 'In a day': 24, 'In a week': 168, 'In 30 days': 720 }

/** Without `onChange` it has no button. */
export function ShareRow({
  entry,
  onChange,
}: {
  entry: Permission
  onChange?(): void
}): JSX.Element {
  const user = useUser()
  const { pear, repo } = user
  const { grantee, collection, rkey, effect, role = 'reader', expiresAt } = entry
  async function undo(): Promise<void> {
    const warning = await undoingWarning(user, entry)
    if (warning && !confirm(`${warning}Undo it anyway?`)) return
    await pear.removePermission({ repo, collection, rkey, effect, grantees: [grantee], only: true })
    onChange?.()
  }
  const notes = [
    effect === 'allow' &&
      `${isClique(grantee) && role !== 'reader' ? 'Members get their own role, at most' : 'Role given:'} ${role}`,
    expiresAt && `Set to end ${formatTime(expiresAt)}`,
    !onChange && 'Undo it on the page of the collection',
  ]
  return (
    <>
      <div class="grow">
        {effect === 'allow' ? 'Share of' : 'Exception to'} {!rkey && 'all of '}
        <TargetName collection={collection} rkey={rkey} /> {effect === 'allow' ? 'with' : 'for'}{' '}
        <GranteeName id={grantee} />
        <OpensNothing grantee={grantee} />
        <div class="quiet">{notes.filter(Boolean).join(' · ')}</div>
      </div>
      {onChange && (
        <ActionButton kind={effect === 'allow' ? 'danger' : undefined} action={undo}>
          {effect === 'allow' ? 'Undo this share' : 'Remove this exception'}
        </ActionButton>
      )}
    </>
  )
}

export function Shares({ collection, rkey, version, onChange }: Target & Changing): JSX.Element {
  const { pear, repo } = useUser()
  async function* entries(): AsyncGenerator<Permission> {
    if (rkey) yield* pear.permissions({ repo, collection, rkey })
    yield* pear.permissions({ repo, collection, wholeCollection: true })
    if (rkey) return
    for await (const entry of pear.permissions({ repo, collection })) if (entry.rkey) yield entry
  }
  return (
    <section aria-label="Shares">
      <h2>Shares</h2>
      <p class="quiet">
        Shares give access, and exceptions take it away. They can overlap, so look above to see who
        really has it.
      </p>
      <List items={entries} version={version} empty="There are no shares.">
        {(entry) => (
          <ShareRow entry={entry} onChange={rkey && !entry.rkey ? undefined : onChange} />
        )}
      </List>
      <ShareForm collection={collection} rkey={rkey} onShared={onChange} />
    </section>
  )
}

function ShareForm({ collection, rkey, onShared }: Target & { onShared(): void }): JSX.Element {
  const user = useUser()
  const { pear, repo } = user
  const { value: cliques = [], error } = useLoad(() => listedCliques(user), [])

  async function share(field: (name: string) => string): Promise<boolean> {
    const grantees = [...(await didsOf(field('handles'))), field('clique')].filter(Boolean)
    if (grantees.length === 0) throw new Error('Type a handle, or choose a clique.')
    // The host would store the share, and it would come into force unseen at an unblocking.
    for await (const { did } of pear.blocked({ repo }))
      if (grantees.includes(did))
        throw new Error(
          'Someone you named is blocked, so nothing was shared. Unblock them under People first.',
        )
    const level = rkey ? { rkey } : { wholeCollection: true }
    const present = await Array.fromAsync(pear.permissions({ repo, collection, ...level }))
    const replaced = present.filter(({ grantee }) => grantees.includes(grantee)).length
    const role = field('role') as 'reader'
    const replacing =
      replaced > 0
        ? `This replaces ${counted(replaced, 'earlier setting')} for them here. The earlier share or exception does not come back when this one ends. `
        : ''
    const lowering = rkey ? await loweringWarning(user, { collection, rkey }, grantees, role) : ''
    if ((replacing || lowering) && !confirm(`${replacing}${lowering}Go on?`)) return false
    const hours = Number(field('hours'))
    const expiresAt = hours ? new Date(Date.now() + hours * 3_600_000).toISOString() : undefined
    await pear.addPermission({ repo, collection, rkey, grantees, expiresAt, role })
    onShared()
    return true
  }

  return (
    <ActionForm submit="Share" action={share}>
      <HandleField label="Share with a handle" />
      <label>
        Or a clique
        <select name="clique">
          <option value="">{error ? 'Your cliques did not load' : 'None'}</option>
          {cliques
            // A home is no member of the cliques that its steward has joined.
            .filter(({ clique }) => !repo || cliqueOwner(clique) === repo)
            .map(({ clique }) => (
              <option key={clique} value={clique}>
                <CliqueName clique={clique} />
              </option>
            ))}
          <option value={ANYONE}>Anyone who is signed in</option>
        </select>
      </label>
      <RoleField upTo="writer" />
      <label>
        Expires
        <select name="hours">
          {Object.entries(EXPIRIES).map(([label, hours]) => (
            <option key={label} value={hours}>
              {label}
            </option>
          ))}
        </select>
      </label>
    </ActionForm>
  )
}

/** Every entry for one person or clique. */
export function SharesWith({
  grantee,
  title,
  version,
  onChange,
}: { grantee: string; title: string } & Changing): JSX.Element {
  const { pear, repo } = useUser()
  return (
    <section aria-label={title}>
      <h2>{title}</h2>
      <List
        items={() => pear.permissions({ repo, grantee })}
        version={version}
        empty="There are no such shares."
      >
        {(entry) => <ShareRow entry={entry} onChange={onChange} />}
      </List>
    </section>
  )
}
