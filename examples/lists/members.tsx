import { cliqueOwner, type Role } from 'pear-client'
import { useClique } from 'pear-client/react'
import { type JSX, useState } from 'react'
import type { Lists } from './data.js'
import { Form, Name, attempt, explain, nameOf, useAnswer } from './parts.js'

const ROLE_NAMES: Record<Role, string> = {
  reader: 'Can view',
  contributor: 'Can add',
  writer: 'Can edit',
  manager: 'Manager',
}

export function Members({ lists, list }: { lists: Lists; list: string }): JSX.Element {
  const clique = useClique(lists.pear, list)
  const [link, setLink] = useState('')
  const isOwner = clique?.isOwner ?? cliqueOwner(list) === lists.pear.did
  // A revision comes with the host's first answer, so this asks again once there is a connection.
  const askedFor = `${isOwner} ${!!clique?.revision}`
  const isGroup = useAnswer(async () => isOwner && lists.isGroup(list), askedFor).value
  const owners = clique?.members.filter((one) => one.isSteward).map(({ did }) => did) ?? []
  const owns = (did: string): boolean => did === cliqueOwner(list) || owners.includes(did)
  const isManager = clique?.role === 'manager'
  const options = Object.entries(ROLE_NAMES)
    .filter(([role]) => isOwner || role !== 'manager')
    .map(([role, name]) => (
      <option key={role} value={role}>
        {name}
      </option>
    ))

  async function end(): Promise<void> {
    if (!confirm(isOwner ? 'Delete this list for everyone?' : 'Leave this list?')) return
    await (isOwner ? lists.deleteList(list) : lists.leave(list))
    location.hash = ''
  }

  async function handOver(did: string): Promise<void> {
    const question = `Hand this list over to ${nameOf(did)}? You cannot take it back. You stay in it as a manager.`
    if (confirm(question)) await lists.handOver(list, did)
  }

  async function remove(did: string): Promise<void> {
    if (confirm(`Remove ${nameOf(did)} from this list?`)) await lists.removeMember(list, did)
  }

  return (
    <section>
      <h2>People</h2>
      {!clique && <p className="quiet">They show when there is a connection.</p>}
      <ul aria-label="People">
        {clique?.members.map(({ did, role }) => (
          <li key={did}>
            <span className="grow">
              <span>
                <Name did={did} />
                {isGroup && !owns(did) && (
                  <small>
                    <button className="plain" onClick={() => attempt(handOver(did))}>
                      Hand over
                    </button>
                  </small>
                )}
              </span>
            </span>
            {!owns(did) && (isOwner || (isManager && role !== 'manager')) ? (
              <>
                <select
                  aria-label="Role"
                  value={role}
                  onChange={(event) =>
                    attempt(lists.setRole(list, did, event.target.value as Role))
                  }
                >
                  {options}
                </select>
                <button
                  className="icon"
                  aria-label="Remove this person"
                  onClick={() => attempt(remove(did))}
                >
                  ×
                </button>
              </>
            ) : (
              <span className="quiet">{owns(did) ? 'Owner' : ROLE_NAMES[role]}</span>
            )}
          </li>
        ))}
      </ul>
      {isManager && (
        <Form
          button="Make an invite link"
          action={async (form) => setLink(await lists.invite(list, form.get('role') as Role))}
        >
          <select name="role" aria-label="Invite as" defaultValue="writer">
            {options}
          </select>
        </Form>
      )}
      {link && (
        <Form button="Copy" action={async () => navigator.clipboard.writeText(link)}>
          <input
            aria-label="Invite link"
            value={link}
            readOnly
            onFocus={(event) => event.target.select()}
          />
          <small className="wide">It admits one person, within a week.</small>
        </Form>
      )}
      <button className="plain" onClick={() => attempt(end())}>
        {isOwner ? 'Delete this list' : 'Leave this list'}
      </button>
    </section>
  )
}

export function Join({ lists, invite }: { lists: Lists; invite: string }): JSX.Element {
  const { value: offer, error } = useAnswer(() => lists.pear.describeInvite(invite), invite)
  if (!offer) return <p role={error && 'alert'}>{error ? explain(error) : 'Opening the invite…'}</p>
  return (
    <>
      <h1>{offer.name}</h1>
      <p>
        <Name did={cliqueOwner(offer.clique)} otherwise="Someone" /> shares this list with you.
      </p>
      <Form
        button="Join"
        action={async () => location.replace(`#list/${await lists.join(invite)}`)}
      />
    </>
  )
}
