import type { Role } from 'pear-client'
import { useRecords } from 'pear-client/react'
import { type JSX, useState } from 'react'
import { Form, attempt } from '../shared/form.tsx'
import { Name } from '../shared/names.tsx'
import { Photo, PhotoField, photoIn } from '../shared/photos.tsx'
import { Reword } from '../shared/reword.tsx'
import { textIn } from '../shared/words.ts'
import type { ItemRecord, Lists, Undo } from './data.ts'

type Props = { lists: Lists; role: Role }

export function Items({ lists, role, list }: Props & { list: string }): JSX.Element {
  const [search, setSearch] = useState('')
  const [undo, setUndo] = useState<Undo>()
  const items = useRecords(lists.items, {
    where: { $clique: list },
    search: search.replace(/\S+/g, '$&*'),
  })
  const add = async (form: FormData): Promise<void> =>
    setUndo(await lists.add(list, textIn(form, 'text'), await photoIn(form)))
  function undoLast(): void {
    attempt(undo!.run())
    setUndo(undefined)
  }
  return (
    <>
      {role !== 'reader' && (
        <Form button="Add" action={add}>
          <input name="text" aria-label="New item" placeholder="Add an item" autoComplete="off" />
          <PhotoField label="Photo" />
        </Form>
      )}
      <input
        className="search"
        type="search"
        aria-label="Search"
        placeholder="Search"
        value={search}
        onChange={({ target }) => setSearch(target.value)}
      />
      <ul aria-label="Items">
        {items.map((item) => (
          <Row key={item.uri} lists={lists} role={role} item={item} onDone={setUndo} />
        ))}
      </ul>
      {items.length === 0 && <p className="quiet">Nothing here.</p>}
      {undo && (
        <button className="undo" onClick={undoLast}>
          Undo {undo.label}
        </button>
      )}
    </>
  )
}

function Row({
  lists,
  role,
  item,
  onDone,
}: Props & { item: ItemRecord; onDone(undo: Undo): void }): JSX.Element {
  const { uri, value, createdBy, pending } = item
  const isLocked = role === 'reader' || (role === 'contributor' && createdBy !== lists.pear.did)
  return (
    <li className={value.done ? 'done' : ''}>
      <label className="grow">
        <input
          type="checkbox"
          checked={value.done}
          disabled={isLocked}
          onChange={() => attempt(lists.tick(item).then(onDone))}
        />
        <span>
          <span className="text">{value.text}</span>
          <small>
            <Name did={createdBy!} /> {pending && <em>·&nbsp;not&nbsp;synced</em>}
          </small>
        </span>
      </label>
      {value.photo && (
        <Photo
          replica={lists.items}
          uri={uri}
          blob={value.photo}
          title={`Photo of ${value.text}`}
        />
      )}
      {!isLocked && (
        <>
          <Reword
            label={`Edit ${value.text}`}
            read={() => lists.items.get(uri)?.value.text}
            most={2000}
            save={(text) => lists.edit(uri, text).then(onDone)}
          />
          <button
            className="icon"
            aria-label={`Remove ${value.text}`}
            onClick={() => attempt(lists.remove(item).then(onDone))}
          >
            ×
          </button>
        </>
      )}
    </li>
  )
}
