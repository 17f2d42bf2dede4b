// A dialog with one field. It lives above the page, so that what is typed outlives the row that opened it.
import { type JSX, type ReactNode, createContext, useContext, useRef, useState } from 'react'
import { Dialog, Form } from './form.tsx'
import { Plain, textIn } from './words.ts'

interface Rewording {
  label: string
  most: number
  /** The wording as it is now, or undefined if the thing is gone. */
  read(): string | undefined
  save(text: string): Promise<unknown>
}

const Open = createContext((_: Rewording): void => undefined)

export function WithRewording({ children }: { children: ReactNode }): JSX.Element {
  const [rewording, setRewording] = useState<Rewording>()
  return (
    <Open value={setRewording}>
      {children}
      {rewording && <RewordDialog {...rewording} close={() => setRewording(undefined)} />}
    </Open>
  )
}

export function Reword(props: Rewording): JSX.Element {
  const open = useContext(Open)
  return (
    <button className="icon" aria-label={props.label} onClick={() => open(props)}>
      ✎
    </button>
  )
}

function RewordDialog({
  label,
  most,
  read,
  save,
  close,
}: Rewording & { close(): void }): JSX.Element {
  const [first] = useState(read)
  const seen = useRef(first)
  async function submit(form: FormData): Promise<void> {
    const [text, now] = [textIn(form, 'text', most), read()]
    if (now === undefined)
      throw new Plain('It has been removed. Copy your text if you want to keep it.')
    if (now !== seen.current) {
      seen.current = now
      throw new Plain(`Someone has just changed it to “${now}”. Save again to replace that.`)
    }
    await save(text)
    close()
  }
  return (
    <Dialog title={label} onClose={close}>
      <Form button="Save" action={submit}>
        <input name="text" aria-label="Text" defaultValue={first} autoComplete="off" />
      </Form>
    </Dialog>
  )
}
