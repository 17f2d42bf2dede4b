import type { Role } from 'pear-client'
import { useBlobUrl, useRecords } from 'pear-client/react'
import { type JSX, useState } from 'react'
import type { ItemRecord, Lists } from './data.js'
import { Form, Name, attempt } from './parts.js'

type Props = { lists: Lists; role: Role }

export function Items({ lists, role, list }: Props & { list: string }): JSX.Element {
  const items = useRecords(lists.items).filter((item) => item.clique === list)
  const [photo, setPhoto] = useState<File>()
  async function add(form: FormData): Promise<void> {
    await lists.add(list, String(form.get('text')), photo)
    setPhoto(undefined)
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
      <ul aria-label="Items">
        {items.map((item) => (
          <Row key={item.uri} lists={lists} role={role} item={item} />
        ))}
      </ul>
      {items.length === 0 && <p className="quiet">Nothing here.</p>}
    </>
  )
}

function Row({ lists, role, item }: Props & { item: ItemRecord }): JSX.Element {
  const { uri, value, createdBy, pending } = item
  const photo = useBlobUrl(lists.items, uri, value.photo)
  const isLocked = role === 'reader' || (role === 'contributor' && createdBy !== lists.pear.did)
  const edit = (): void => {
    const text = prompt('Edit the item', value.text)
    if (text) attempt(lists.edit(uri, text))
  }
  return (
    <li className={value.done ? 'done' : ''}>
      <label className="grow">
        <input
          type="checkbox"
          checked={value.done}
          disabled={isLocked}
          onChange={() => attempt(lists.tick(uri, !value.done))}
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
        onClick={() => attempt(lists.remove(uri))}
      >
        ×
      </button>
    </li>
  )
}
