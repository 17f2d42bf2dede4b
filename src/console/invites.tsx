import type { OpenInvite, Role } from 'pear-pds/client'
import type { JSX } from 'preact'
import { useState } from 'preact/hooks'
import { ActionButton, ActionForm } from './actions.js'
import { List } from './loading.js'
import { href } from './address.js'
import { formatTime } from './format.js'
import { Handle } from './names.js'
import { RoleField, roleName } from './roles.js'
import { useUser } from './user.js'

const USES = { 'One person': 1, 'Up to 10': 10, 'Up to 100': 100 }

export function Invites({
  clique,
  upTo,
  version,
}: {
  clique: string
  upTo: Role
  version?: string
}): JSX.Element {
  const { pear } = useUser()
  const [made, setMade] = useState<{ id: string; link: string; isCopied?: boolean }>()
  const [revoked, setRevoked] = useState('')

  async function* invites(): AsyncGenerator<OpenInvite> {
    yield* await pear.listInvites(clique)
  }

  async function create(field: (name: string) => string): Promise<void> {
    const { id, invite } = await pear.createInvite(clique, {
      role: field('role') as Role,
      maxUses: Number(field('uses')),
    })
    setMade({ id, link: `${location.origin}/pear/${href('join', invite)}` })
  }

  async function revoke(id: string): Promise<void> {
    await pear.revokeInvite(clique, id)
    if (id === made?.id) setMade(undefined)
    setRevoked(id)
  }

  return (
    <section>
      <h2>Invite links</h2>
      <List items={invites} version={`${version} ${made?.id} ${revoked}`} empty="None is open.">
        {({ id, role, uses, maxUses, expiresAt, createdBy }) => (
          <>
            <div class="grow">
              {roleName(role)}, used {uses} of {maxUses}
              <div class="quiet">
                By <Handle did={createdBy} />, until {formatTime(expiresAt)}
              </div>
            </div>
            <ActionButton kind="danger" action={() => revoke(id)}>
              Revoke
            </ActionButton>
          </>
        )}
      </List>
      {made && (
        <div class="notice">
          <label>
            Your link. It is shown only now
            <input readOnly value={made.link} onFocus={(event) => event.currentTarget.select()} />
          </label>
          <ActionButton
            action={() =>
              navigator.clipboard
                .writeText(made.link)
                .then(() => setMade({ ...made, isCopied: true }))
            }
          >
            {made.isCopied ? 'Copied' : 'Copy'}
          </ActionButton>
        </div>
      )}
      <ActionForm submit="Make a link" action={create}>
        <RoleField label="Invite as" upTo={upTo} />
        <label>
          For
          <select name="uses">
            {Object.entries(USES).map(([label, uses]) => (
              <option key={label} value={uses}>
                {label}
              </option>
            ))}
          </select>
        </label>
      </ActionForm>
    </section>
  )
}
