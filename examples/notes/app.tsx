import {
  type BlobJson,
  type PrivateRecord,
  accountName,
  indexedDbStore,
  splitRecordUri,
} from 'pear-pds/client'
import { type ComponentChildren, type JSX, render } from 'preact'
import { useEffect, useMemo, useState } from 'preact/hooks'
import { NOTES, type User, follow, identify, oauth, restoreUser } from './session.js'

function useAsync<T>(load: () => Promise<T>, keys: unknown[]): T | undefined {
  const [value, setValue] = useState<T>()
  useEffect(() => void load().then(setValue, () => setValue(undefined)), keys)
  return value
}

function Form(props: {
  button: string
  action(data: FormData): Promise<unknown>
  children?: ComponentChildren
}): JSX.Element {
  const [error, setError] = useState('')
  function onSubmit(event: SubmitEvent): void {
    event.preventDefault()
    const form = event.currentTarget as HTMLFormElement
    setError('')
    props.action(new FormData(form)).then(
      () => form.reset(),
      (failure) => setError(failure.message),
    )
  }
  return (
    <form onSubmit={onSubmit}>
      {props.children}
      <button>{props.button}</button>
      {error && <span role="alert">{error}</span>}
    </form>
  )
}

function Handle({ did }: { did: string }): JSX.Element {
  return <>@{useAsync(() => identify(did), [did])?.handle ?? did}</>
}

function Readers({ user: { pear }, rkey }: { user: User; rkey: string }): JSX.Element {
  const [version, setVersion] = useState(0)
  const key = { collection: NOTES, rkey }
  const entries = useAsync(() => Array.fromAsync(pear.permissions(key)), [version]) ?? []
  async function share(data: FormData): Promise<void> {
    const { did } = await identify(String(data.get('handle')))
    await pear.addPermission({ ...key, grantees: [did] })
    setVersion(version + 1)
  }
  async function unshare(grantee: string): Promise<void> {
    await pear.removePermission({ ...key, grantees: [grantee] })
    setVersion(version + 1)
  }
  return (
    <>
      {entries
        .filter(({ effect }) => effect === 'allow')
        .map(({ grantee }) => (
          <Form key={grantee} button="Unshare" action={() => unshare(grantee)}>
            <span>
              Shared with {grantee.startsWith('did:') ? <Handle did={grantee} /> : 'a clique'}
            </span>
          </Form>
        ))}
      <Form button="Share" action={share}>
        <input name="handle" aria-label="Share with" placeholder="handle" required />
      </Form>
    </>
  )
}

function Note({ user, note }: { user: User; note: PrivateRecord }): JSX.Element {
  const { pear, session } = user
  const { owner, rkey } = splitRecordUri(note.uri)!
  const cid = (note.value.photo as BlobJson | undefined)?.ref?.$link
  const link = useAsync(async () => (cid ? pear.getBlobUrl(owner, cid) : undefined), [cid])
  async function edit(): Promise<void> {
    const text = prompt('Edit the note', String(note.value.text))
    if (text !== null) await pear.update(note.uri, (value) => ({ ...value, text }))
  }
  return (
    <article>
      <p>{String(note.value.text)}</p>
      {link && <img src={link.url} alt="The note's photo" />}
      {owner === session.did ? (
        <>
          <Readers user={user} rkey={rkey} />
          <div class="row">
            <Form button="Edit" action={edit} />
            <Form button="Delete" action={() => pear.deleteRecord({ collection: NOTES, rkey })} />
          </div>
        </>
      ) : (
        <p>
          <small>
            From <Handle did={owner} />
          </small>
        </p>
      )}
    </article>
  )
}

function Notes({ user }: { user: User }): JSX.Element {
  const { pear, session } = user
  // The screen only ever shows the replica. Writes go to the host, and come back through the feed.
  const replica = useMemo(() => pear.replica(NOTES, { store: indexedDbStore('notes') }), [])
  const [, redraw] = useState({})
  useEffect(() => {
    redraw({})
    return replica.subscribe(() => redraw({}))
  }, [])
  const hasPear = useAsync(() => pear.hasPear(), [])

  async function add(data: FormData): Promise<void> {
    const file = data.get('photo') as File
    const photo = file.size > 0 ? await pear.uploadBlob(file) : undefined
    await pear.createRecord({ collection: NOTES, record: { text: data.get('text'), photo } })
  }
  async function signOut(): Promise<void> {
    replica.stop()
    indexedDB.deleteDatabase('notes')
    localStorage.removeItem('sharers')
    await session.signOut().finally(() => location.reload())
  }

  return (
    <>
      <Form button="Sign out" action={signOut}>
        <span>
          <Handle did={session.did} /> · <span role="status">{replica.status}</span>
        </span>
      </Form>
      {hasPear === false ? (
        <Form
          button="Follow"
          action={async (data) => follow((await identify(String(data.get('handle')))).did)}
        >
          <span>Your PDS keeps no private data, but you can read what others share.</span>
          <input name="handle" aria-label="Whose notes" placeholder="handle" required />
        </Form>
      ) : (
        <Form button="Add note" action={add}>
          <textarea name="text" aria-label="New note" required />
          <input name="photo" type="file" accept="image/*" aria-label="Photo" />
        </Form>
      )}
      {replica.list().map((note) => (
        <Note key={note.uri} user={user} note={note} />
      ))}
    </>
  )
}

const user = await restoreUser().catch(() => undefined)
render(
  <>
    <h1>Notes</h1>
    {user ? (
      <Notes user={user} />
    ) : (
      <Form
        button="Sign in"
        action={(data) => oauth.signIn(accountName(String(data.get('handle'))))}
      >
        <input name="handle" aria-label="Your handle" placeholder="your handle" required />
      </Form>
    )}
  </>,
  document.body,
)
