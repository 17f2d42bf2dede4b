import { Compartment, EditorState } from '@codemirror/state'
import { EditorView, keymap, placeholder } from '@codemirror/view'
import { minimalSetup } from 'codemirror'
import { useRecords, useSyncState } from 'pear-client/react'
import { PearProvider } from 'pear-client/yjs'
import { type JSX, useEffect, useRef, useState } from 'react'
import { yCollab, yUndoManagerKeymap } from 'y-codemirror.next'
import * as Y from 'yjs'
import { Form, attempt } from '../shared/form.tsx'
import { nameOf } from '../shared/names.tsx'
import { textIn } from '../shared/words.ts'
import type { Trips } from './data.ts'
import { rescueOnReset } from './rescued.tsx'
import { type TripProps, hueOf, mayAdd, mayChange } from './trip.ts'

export function Notes(props: TripProps): JSX.Element {
  const { trips, trip } = props
  const notes = useRecords(trips.notes, { where: { $clique: trip.clique }, sort: '$receivedAt' })
  const [chosen, setChosen] = useState('')
  const note = notes.find(({ uri }) => uri === chosen) ?? notes[0]
  const add = async (form: FormData): Promise<void> =>
    setChosen(await trips.addNote(trip.clique, textIn(form, 'title', 200)))
  const remove = () =>
    confirm(`Delete “${note!.value.title}” for everyone?`) && attempt(trips.notes.delete(note!.uri))
  return (
    <>
      <div className="chips" role="group" aria-label="Notes">
        {notes.map(({ uri, value }) => (
          <button key={uri} aria-pressed={uri === note?.uri} onClick={() => setChosen(uri)}>
            {value.title}
          </button>
        ))}
      </div>
      {note ? (
        <Editor key={note.uri} trips={trips} uri={note.uri} canEdit={mayChange(props, note)} />
      ) : (
        <p className="quiet">A note is a page that everyone can type in at once.</p>
      )}
      {mayAdd(props) && (
        <Form button="Add" action={add}>
          <input
            name="title"
            aria-label="New note"
            placeholder="Title of a new note"
            autoComplete="off"
          />
        </Form>
      )}
      {note && mayChange(props, note) && (
        <button key={`delete ${note.uri}`} className="plain" onClick={remove}>
          Delete this note
        </button>
      )}
    </>
  )
}

const fetched = new Set<string>()

function open({ notes }: Trips, uri: string): PearProvider {
  const provider = new PearProvider(notes, uri, new Y.Doc())
  rescueOnReset(provider)
  return provider
}

/** The device keeps the documents that it has opened. So each note is opened once a visit, one at a time. */
export function useNotesOnDevice({ trips, trip }: TripProps): void {
  const notes = useRecords(trips.notes, { where: { $clique: trip.clique } })
  const isLive = useSyncState(trips.notes).status === 'live'
  const [, setLast] = useState('')
  const uri = notes.find((note) => !fetched.has(note.uri))?.uri
  useEffect(() => {
    if (!uri || !isLive) return undefined
    const provider = open(trips, uri)
    const next = (): void => {
      fetched.add(uri)
      setLast(uri)
    }
    provider.awareness.setLocalState(null)
    provider.once('sync', next)
    provider.once('reset', next)
    return () => provider.doc.destroy()
  }, [trips, uri, isLive])
}

const editable = new Compartment()

function Editor({
  trips,
  uri,
  canEdit,
}: {
  trips: Trips
  uri: string
  canEdit: boolean
}): JSX.Element {
  const parent = useRef<HTMLDivElement>(null)
  const [view, setView] = useState<EditorView>()
  const [resets, setResets] = useState(0)
  const [isCutOff, setIsCutOff] = useState(false)

  useEffect(() => {
    const provider = open(trips, uri)
    const { awareness, doc } = provider
    provider.on('reset', () => setResets(resets + 1))
    provider.on('status', ({ status }) => setIsCutOff(status === 'disconnected'))
    // A member's app could claim any name. The host sets `did`.
    awareness.on('change', () => {
      for (const state of awareness.getStates().values())
        if (state.did) state.user = userOf(state.did)
    })
    const extensions = [
      // First, so that undo takes back only the user's own typing.
      keymap.of(yUndoManagerKeymap),
      minimalSetup,
      EditorView.lineWrapping,
      EditorView.contentAttributes.of({ 'aria-label': 'Note' }),
      placeholder('Nothing here yet'),
      editable.of(EditorState.readOnly.of(true)),
      yCollab(doc.getText(), awareness),
    ]
    const editor = new EditorView({ extensions, parent: parent.current! })
    setView(editor)
    return () => {
      editor.destroy()
      doc.destroy()
    }
  }, [trips, uri, resets])

  useEffect(
    () => view?.dispatch({ effects: editable.reconfigure(EditorState.readOnly.of(!canEdit)) }),
    [view, canEdit],
  )
  return (
    <>
      {isCutOff && (
        <p className="quiet">This is what your device last saw. What you type will be merged in.</p>
      )}
      <div ref={parent} className="editor" />
    </>
  )
}

function userOf(did: string): object {
  const hue = hueOf(did)
  return {
    name: nameOf(did),
    color: `hsl(${hue} 55% 40%)`,
    colorLight: `hsl(${hue} 55% 50% / 25%)`,
  }
}
