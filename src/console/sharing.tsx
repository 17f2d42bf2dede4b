import type { PearClient, Permission, PermissionCheck } from 'pear-pds/client'
import type { JSX } from 'preact'
import { useState } from 'preact/hooks'
import { ANYONE, isClique } from '../protocol/ids.js'
import { ActionButton, ActionForm, HandleField } from './actions.js'
import { didsOf } from './identities.js'
import { List, useLoad } from './loading.js'
import { CliqueName, GranteeName, Handle, formatTime, joinedCliques } from './names.js'
import { RoleField } from './roles.js'
import { useUser } from './session.js'

interface Target {
  collection: string
  /** Empty for the whole collection. */
  rkey: string
}

const EXPIRIES = { Never: 0, 'In an hour': 1, 'In a day': 24, 'In a week': 168, 'In 30 days': 720 }

/** Who can read a record or a collection, and the means to change that. */
export function Sharing({
  collection,
  rkey,
  onChange,
}: Target & { onChange?(): void }): JSX.Element {
  const { pear } = useUser()
  const [version, setVersion] = useState(0)
  const [leftOpen, setLeftOpen] = useState<{ did: string; by: Permission }>()
  function changed(): void {
    setVersion((n) => n + 1)
    setLeftOpen(undefined)
    onChange?.()
  }

  async function* entries(): AsyncGenerator<Permission> {
    const overridden = new Set<string>()
    for (const level of [...(rkey ? [{ rkey }] : []), { wholeCollection: true }]) {
      for await (const entry of pear.permissions({ collection, ...level })) {
        if (!overridden.has(entry.grantee)) yield entry
        overridden.add(entry.grantee)
      }
    }
  }

  async function remove({ grantee, effect, rkey: level }: Permission): Promise<void> {
    // On a record's page, revoking a collection's grant closes this record alone.
    await pear.removePermission({
      collection,
      rkey: effect === 'deny' ? level : rkey,
      grantees: [grantee],
      effect,
    })
    changed()
    const by =
      effect === 'allow' &&
      grantee.startsWith('did:') &&
      (await stillAllowing(pear, grantee, { collection, rkey }))
    if (by) setLeftOpen({ did: grantee, by })
  }

  const block = (did: string, by: Permission): Promise<void> =>
    pear
      .addPermission({ collection, rkey: rkey || by.rkey, grantees: [did], effect: 'deny' })
      .then(changed)

  return (
    <section>
      <h2>{rkey ? 'Who can read this record' : 'Who can read the whole collection'}</h2>
      <List
        items={entries}
        version={version}
        empty={rkey ? 'Only you.' : 'Only you. Single records may be shared.'}
      >
        {(entry) => (
          <>
            <div class="grow">
              <GranteeName id={entry.grantee} />
              <div class={entry.effect === 'deny' ? 'quiet deny' : 'quiet'}>{reason(entry)}</div>
            </div>
            <ActionButton
              kind={entry.effect === 'allow' ? 'danger' : undefined}
              action={() => remove(entry)}
            >
              {entry.effect === 'allow' ? 'Revoke' : 'Unblock'}
            </ActionButton>
          </>
        )}
      </List>
      {leftOpen && (
        <div class="notice" role="status">
          <p class="grow">
            Revoked, but <Handle did={leftOpen.did} /> can still read{' '}
            {rkey ? 'this' : 'records here'} through <GranteeName id={leftOpen.by.grantee} />.
          </p>
          {(rkey || !leftOpen.by.rkey) && (
            <ActionButton kind="danger" action={() => block(leftOpen.did, leftOpen.by)}>
              Block them
            </ActionButton>
          )}
        </div>
      )}
      <ShareForm collection={collection} rkey={rkey} onShared={changed} />
      {rkey && <CheckForm key={version} collection={collection} rkey={rkey} />}
    </section>
  )
}

/** The entry through which someone whose own has gone can still read, if there is one. */
async function stillAllowing(
  pear: PearClient,
  did: string,
  { collection, rkey }: Target,
): Promise<Permission | undefined> {
  const keys = new Map(rkey ? [['', rkey]] : [])
  // One key for each group that is allowed something. A key with no entries stands for the collection.
  for await (const entry of rkey ? [] : pear.permissions({ collection })) {
    if (entry.effect === 'allow' && !entry.grantee.startsWith('did:') && !keys.has(entry.grantee))
      keys.set(entry.grantee, entry.rkey || crypto.randomUUID())
  }
  for (const key of keys.values()) {
    const { allowed, decidedBy } = await pear.checkPermission({ did, collection, rkey: key })
    if (allowed) return decidedBy
  }
  return undefined
}

function reason({ grantee, effect, rkey, expiresAt, role = 'reader' }: Permission): string {
  const who = isClique(grantee) ? 'Its members are ' : ''
  const text = `${who}${effect === 'allow' ? 'allowed' : 'blocked from'} ${rkey ? 'this record' : 'the whole collection'}`
  return `${text[0]!.toUpperCase()}${text.slice(1)}${role === 'reader' ? '' : ` as ${role}`}${expiresAt ? `, until ${formatTime(expiresAt)}` : ''}`
}

function ShareForm({ collection, rkey, onShared }: Target & { onShared(): void }): JSX.Element {
  const user = useUser()
  const { value: cliques = [] } = useLoad(() => joinedCliques(user), [])
  async function share(field: (name: string) => string): Promise<void> {
    const grantees = [...(await didsOf(field('handles'))), field('clique')].filter(Boolean)
    if (grantees.length === 0) throw new Error('Type a handle, or choose a clique.')
    const hours = Number(field('hours'))
    const expiresAt = hours ? new Date(Date.now() + hours * 3_600_000).toISOString() : undefined
    await user.pear.addPermission({
      collection,
      rkey,
      grantees,
      expiresAt,
      role: field('role') as 'reader',
    })
    onShared()
  }
  return (
    <ActionForm submit="Share" action={share}>
      <HandleField label="Share with a handle" />
      <label>
        Or a clique
        <select name="clique">
          <option value="">None</option>
          {/* With its owner: anyone can make a "Family" and put the user in it. */}
          {cliques.map(({ clique }) => (
            <option key={clique} value={clique}>
              <CliqueName clique={clique} />
            </option>
          ))}{' '}
          <option value={ANYONE}>Anyone who is signed in</option>
        </select>
      </label>
      <RoleField upTo="writer" />
      <label>
        {' '}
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

function CheckForm({ collection, rkey }: Target): JSX.Element {
  const { pear } = useUser()
  const [answer, setAnswer] = useState<PermissionCheck & { did: string }>()
  async function check(field: (name: string) => string): Promise<void> {
    const [did = ''] = await didsOf(field('handles'))
    setAnswer({ did, ...(await pear.checkPermission({ did, collection, rkey })) })
  }
  return (
    <ActionForm submit="Check" action={check}>
      <HandleField label="Can this person read it?" required />
      {answer && (
        <p class="answer" role="status">
          <Handle did={answer.did} /> {answer.allowed ? 'can' : 'cannot'} read this.{' '}
          {answer.decidedBy ? (
            <>
              The entry for <GranteeName id={answer.decidedBy.grantee} /> decides:{' '}
              {reason(answer.decidedBy).toLowerCase()}.
            </>
          ) : answer.allowed ? (
            'It is yours.'
          ) : (
            'No entry names them.'
          )}
        </p>
      )}
    </ActionForm>
  )
}
