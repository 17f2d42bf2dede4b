import type { Role } from 'pear-client'
import { useBlobUrl, useRecords } from 'pear-client/react'
import { type JSX, useState } from 'react'
import type { ItemRecord, Lists, Undo } from './data.js'
import { Form, Name, attempt } from './parts.js'

type Props = { lists: Lists; role: Role }

export function Items({ lists, role, list }: Props & { list: string }): JSX.Element {
  const [search, setSearch] = useState('')
  const [undos, setUndos] = useState<Undo[]>([])
  const items = useRecords(lists.items, {
    where: { $clique: list },
    search: search.replace(/\S+/g, '$&*'),
  })
  const [photo, setPhoto] = useState<File>()
  async function add(form: FormData): Promise<void> {
    await lists.add(list, String(form.get('text')), photo)
    setPhoto(undefined)
  }
  const act = (change: Promise<Undo>): void =>
    attempt(change.then((undo) => setUndos((all) => [undo, ...all])))
  function undoLast(): void {
    attempt(undos[0]!())
    setUndos(undos.slice(1))
  }
  return (
    <>
      {role !== 'reader' && (
        <Form button="Add" action={add}>
          <input name="text" aria-label="New item" placeholder="Add an item" required />
          <label className={photo ? 'file chosen' : 'file'}>
            Photo{' '}
            <input
              type="file"
              accept="image/*"
              onChange={(event) => setPhoto(event.target.files?.[0])}
            />
          </label>
        </Form>
      )}
      <div className="tools">
        <input
          type="search"
          aria-label="Search"
          placeholder="Search"
          value={search}
          onChange={(event) => setSearch(event.target.value)}
        />
        <button className="plain" hidden={undos.length === 0} onClick={undoLast}>
          Undo
        </button>
      </div>
      <ul aria-label="Items">
        {items.map((item) => (
          <Row key={item.uri} lists={lists} role={role} item={item} act={act} />
        ))}
      </ul>
      {items.length === 0 && <p className="quiet">Nothing here.</p>}
    </>
  )
}

function Row({
  lists,
  role,
  item,
  act,
}: Props & { item: ItemRecord; act(change: Promise<Undo>): void }): JSX.Element {
  const { uri, value, createdBy, pending } = item
  const photo = useBlobUrl(lists.items, uri, value.photo)
  const isLocked = role === 'reader' || (role === 'contributor' && createdBy !== lists.pear.did)
  const edit = (): void => {
    const text = prompt('Edit the item', value.text)
    if (text) act(lists.edit(item, text))
  }
  return (
    <li className={value.done ? 'done' : ''}>
      <label className="grow">
        <input
          type="checkbox"
          checked={value.done}
          disabled={isLocked}
          onChange={() => act(lists.tick(item))}
        />
        <span>
          <span className="text">{value.text}</span>
          <small>
            <Name did={createdBy!} /> {pending && <em>·&nbsp;not&nbsp;synced</em>}
          </small>
        </span>
      </label>
      {value.photo &&
        (photo ? (
          <img src={photo} alt={`Photo of ${value.text}`} />
        ) : (
          <span className="missing">Photo</span>
        ))}
      <button className="icon" aria-label={`Edit ${value.text}`} hidden={isLocked} onClick={edit}>
        ✎
      </button>
      <button
        className="icon"
        aria-label={`Remove ${value.text}`}
        hidden={isLocked}
        onClick={() => act(lists.remove(item))}
      >
        ×
      </button>
    </li>
  )
}
