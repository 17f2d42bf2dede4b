import type { ReplicaRecord } from 'pear-client'
import { useRecords } from 'pear-client/react'
import { type JSX, useRef, useState } from 'react'
import { Dialog, Form, attempt } from '../shared/form.tsx'
import { Name, nameOf, useName } from '../shared/names.tsx'
import { Photo, PhotoField, photoIn } from '../shared/photos.tsx'
import { Plain, textIn } from '../shared/words.ts'
import type { ExpenseValue } from './data.ts'
import { type Debt, debtsOf, formatCents, parseCents } from './money.ts'
import { type TripProps, mayAdd, mayChange, usePeople } from './trip.ts'

type Person = ExpenseValue['paidBy']
type ExpenseRecord = ReplicaRecord<ExpenseValue>

export function titleOf({ title, cents }: ExpenseValue): string {
  return `“${title}”, ${formatCents(cents)}`
}

export function Expenses(props: TripProps): JSX.Element {
  const { trips, trip } = props
  const expenses = useRecords(trips.expenses, {
    where: { $clique: trip.clique, cents: { gt: 0 } },
    sort: '-$receivedAt',
  })
  const [editing, setEditing] = useState<{ expense?: ExpenseRecord }>()
  const debts = debtsOf(expenses.map(({ value }) => value))

  function settle(debt: Debt): void {
    const words = `${nameOf(debt.from)} paid ${nameOf(debt.to)} back ${formatCents(debt.cents)}`
    if (confirm(`Note that ${words}?`)) attempt(trips.settle(trip.clique, debt, words))
  }

  return (
    <>
      <h2>Who owes whom</h2>
      {debts.length === 0 && <p className="card quiet">Everyone is even.</p>}
      <ul aria-label="Debts">
        {debts.map((debt) => (
          <li key={debt.from + debt.to}>
            <span className="grow">
              <span>
                <Name did={debt.from} /> owes <Name did={debt.to} />
              </span>
            </span>
            <strong className="amount">{formatCents(debt.cents)}</strong>
            {mayAdd(props) && (
              <button className="plain" onClick={() => settle(debt)}>
                Settle
              </button>
            )}
          </li>
        ))}
      </ul>
      <div className="title">
        <h2>Expenses</h2>
        {mayAdd(props) && <button onClick={() => setEditing({})}>Add an expense</button>}
      </div>
      <ul aria-label="Expenses">
        {expenses.map((expense) => {
          const { uri, value, pending } = expense
          return (
            <li key={uri}>
              <span className="grow">
                <span>
                  <span className="text">{value.title}</span>
                  <small>
                    <Name did={value.paidBy} /> paid
                    {value.isPayment ? (
                      <>
                        {' '}
                        <Name did={value.sharedBy[0]!} />
                      </>
                    ) : (
                      `, for\u00a0${value.sharedBy.length}`
                    )}
                    {pending && ' · not synced'}
                  </small>
                </span>
              </span>
              {value.receipt && (
                <Photo
                  replica={trips.expenses}
                  uri={uri}
                  blob={value.receipt}
                  title={`Receipt for ${value.title}`}
                />
              )}
              <span className="amount">{formatCents(value.cents)}</span>
              {mayChange(props, expense) && (
                <button
                  className="icon"
                  aria-label={`Edit ${value.title}`}
                  onClick={() => setEditing({ expense })}
                >
                  ✎
                </button>
              )}
            </li>
          )
        })}
      </ul>
      {editing && <ExpenseDialog {...props} {...editing} close={() => setEditing(undefined)} />}
    </>
  )
}

function ExpenseDialog({
  trips,
  trip,
  expense,
  close,
}: TripProps & { expense?: ExpenseRecord; close(): void }): JSX.Element {
  const old = expense?.value
  const seen = useRef(JSON.stringify(old))
  const members = usePeople({ trips, trip })
  // Someone who has left still has their share.
  const people = [
    ...new Set([trips.pear.did, ...members, ...(old ? [old.paidBy, ...old.sharedBy] : [])]),
  ]

  function assertSeen(uri: string, button: string): void {
    const now = trips.expenses.get(uri)?.value
    if (!now?.cents) throw new Plain('Someone has just deleted it.')
    if (JSON.stringify(now) === seen.current) return
    seen.current = JSON.stringify(now)
    throw new Plain(
      `Someone has just changed it to ${titleOf(now)}. ${button} again if you still want to.`,
    )
  }
  async function save(form: FormData): Promise<void> {
    const title = textIn(form, 'title', 200)
    const cents = parseCents(String(form.get('amount')))
    const sharedBy = form.getAll('sharedBy') as Person[]
    if (!cents) throw new Plain('Give the amount as a number, such as 12.50.')
    if (sharedBy.length === 0) throw new Plain('Choose who shares it.')
    const receipt =
      (await photoIn(form)) ?? (expense && trips.expenses.get(expense.uri)?.value.receipt)
    const value = { ...old, title, cents, paidBy: form.get('paidBy') as Person, sharedBy, receipt }
    if (expense) assertSeen(expense.uri, 'Save')
    if (expense) await trips.changeExpense(expense.uri, value)
    else await trips.addExpense(trip.clique, value, `New expense: ${title}, ${formatCents(cents)}`)
    close()
  }
  async function remove(): Promise<void> {
    assertSeen(expense!.uri, 'Delete')
    if (!confirm(`Delete “${old!.title}” for everyone?`)) return
    await trips.removeExpense(expense!.uri)
    close()
  }

  return (
    <Dialog title={old ? 'Change the expense' : 'New expense'} onClose={close}>
      <Form button="Save" action={save} className="fields">
        <label>
          What for <input name="title" defaultValue={old?.title} autoComplete="off" />
        </label>
        <label>
          Amount{' '}
          <input
            name="amount"
            inputMode="decimal"
            defaultValue={old && (old.cents / 100).toFixed(2)}
            autoComplete="off"
          />
        </label>
        <label>
          Paid by
          <select name="paidBy" defaultValue={old?.paidBy}>
            {people.map((did) => (
              <Option key={did} did={did} />
            ))}
          </select>
        </label>
        <fieldset>
          <legend>Shared by</legend>
          {people.map((did) => (
            <label key={did} className="grow">
              <input
                type="checkbox"
                name="sharedBy"
                value={did}
                defaultChecked={old?.sharedBy.includes(did as Person) ?? true}
              />
              <Name did={did} />
            </label>
          ))}
        </fieldset>
        <PhotoField label={old?.receipt ? 'Another receipt' : 'Receipt'} />
      </Form>
      {old && (
        <button className="plain" onClick={() => attempt(remove())}>
          Delete this expense
        </button>
      )}
    </Dialog>
  )
}

function Option({ did }: { did: string }): JSX.Element {
  return <option value={did}>{useName(did)}</option>
}
