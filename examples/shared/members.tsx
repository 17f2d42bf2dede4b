import { type LocalFirstClient, type Role, cliqueOwner } from 'pear-client'
import { useClique } from 'pear-client/react'
import { type JSX, type ReactNode, useState } from 'react'
import { Form, attempt } from './form.tsx'
import { Name, learnName, nameOf } from './names.tsx'
import { giveUp } from './status.tsx'
import { ROLE_NAMES } from './words.ts'

export interface Membership {
  pear: LocalFirstClient
  destroy(clique: string): Promise<unknown>
}

/** `noun` is what the app calls a clique. With `isGroup`, its owner can hand it over. */
export function Members(props: {
  app: Membership
  id: string
  noun: string
  isGroup?: boolean
}): JSX.Element {
  const { app, id, noun } = props
  const { pear } = app
  const clique = useClique(pear, id)
  for (const { did } of clique?.members ?? []) learnName(did)
  const [invite, setInvite] = useState<{ link: string; role: Role; isCopied?: boolean }>()
  const isOwner = clique?.isOwner ?? cliqueOwner(id) === pear.did
  const isManager = clique?.role === 'manager'
  const options = Object.entries(ROLE_NAMES)
    .filter(([role]) => isOwner || role !== 'manager')
    .map(([role, name]) => (
      <option key={role} value={role}>
        {name}
      </option>
    ))

  function ask(question: string, work: () => Promise<unknown>): void {
    if (confirm(question)) attempt(work())
  }
  const handOver = (did: string): void =>
    ask(
      `Hand this ${noun} over to ${nameOf(did)}? You cannot take it back. You stay in it as a manager.`,
      () => pear.handOverGroup(id, did),
    )
  const remove = (did: string): void =>
    ask(`Remove ${nameOf(did)} from this ${noun}?`, () => pear.removeMembers(id, [did]))
  const destroy = (): void =>
    ask(`Delete this ${noun} for everyone?`, () => giveUp(id, () => app.destroy(id)))
  function leave(): void {
    const warning = pear.pending > 0 ? ' You have unsent changes, which may be lost.' : ''
    ask(`Leave this ${noun}?${warning}`, () => giveUp(id, () => pear.leaveClique(id)))
  }
  async function makeInvite(form: FormData): Promise<void> {
    const role = form.get('role') as Role
    const made = await pear.createInvite(id, { role })
    setInvite({ role, link: new URL(`#join/${made.invite}`, location.href).href })
  }
  async function copy(): Promise<void> {
    await navigator.clipboard.writeText(invite!.link)
    setInvite({ ...invite!, isCopied: true })
  }

  return (
    <section>
      <h2>People</h2>
      {!clique && <p className="quiet">They show when there is a connection.</p>}
      <ul aria-label="People" className="people">
        {clique?.members.map(({ did, role, isSteward }) => {
          const owns = isSteward || did === cliqueOwner(id)
          return (
            <li key={did}>
              <span className="grow">
                <Name did={did} />
              </span>
              {props.isGroup && isOwner && !owns && (
                <button className="plain" onClick={() => handOver(did)}>
                  Hand over
                </button>
              )}
              {!owns && (isOwner || (isManager && role !== 'manager')) ? (
                <>
                  <RoleChoice role={role} save={(to) => pear.addMembers(id, [did], to)}>
                    {options}
                  </RoleChoice>
                  <button
                    className="icon"
                    aria-label="Remove this person"
                    onClick={() => remove(did)}
                  >
                    ×
                  </button>
                </>
              ) : (
                <span className="quiet">{owns ? 'Owner' : ROLE_NAMES[role]}</span>
              )}
            </li>
          )
        })}
      </ul>
      {isManager && (
        <Form button="Make an invite link" action={makeInvite}>
          <select name="role" aria-label="Invite as" defaultValue="writer">
            {options}
          </select>
        </Form>
      )}
      {invite && (
        <Form key={invite.link} button={invite.isCopied ? 'Copied' : 'Copy'} action={copy}>
          <input
            aria-label="Invite link"
            value={invite.link}
            readOnly
            onFocus={({ target }) => target.select()}
          />
          <small className="wide">
            It admits one person, within a week. Their role: {ROLE_NAMES[invite.role]}.
          </small>
        </Form>
      )}
      <button className="plain" onClick={isOwner ? destroy : leave}>
        {isOwner ? 'Delete' : 'Leave'} this {noun}
      </button>
    </section>
  )
}

/** It waits for its button, since arrow keys pass through the roles in between. */
function RoleChoice(props: {
  role: Role
  save(role: Role): Promise<unknown>
  children: ReactNode
}): JSX.Element {
  const [chosen, setChosen] = useState<Role>()
  if (chosen === props.role) setChosen(undefined)
  return (
    <>
      <select
        aria-label="Role"
        value={chosen ?? props.role}
        onChange={({ target }) => setChosen(target.value as Role)}
      >
        {props.children}
      </select>
      {chosen && <button onClick={() => attempt(props.save(chosen))}>Change role</button>}
    </>
  )
}
