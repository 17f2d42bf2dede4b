import {
  type FormEvent,
  type JSX,
  type KeyboardEvent,
  type ReactNode,
  useEffect,
  useRef,
  useState,
} from 'react'
import { explain } from './words.ts'

export function attempt(work: Promise<unknown>): void {
  work.catch((error) => alert(explain(error)))
}

/** Asks again when `key` changes, and after a failure every few seconds. */
export function useAnswer<T>(ask: () => Promise<T>, key: string): { value?: T; error?: unknown } {
  const [answer, setAnswer] = useState<{ key: string; value?: T; error?: unknown }>()
  useEffect(() => {
    let isWanted = true
    const tryIn = (ms: number): void => {
      ask().then(
        (value) => isWanted && setAnswer({ key, value }),
        (error) => {
          if (isWanted) setAnswer({ key, error })
          // A refusal would be the same next time.
          if (error?.status < 429) return
          setTimeout(() => isWanted && tryIn(Math.min(ms * 1.5, 30_000)), ms)
        },
      )
    }
    tryIn(2000)
    return () => void (isWanted = false)
  }, [key])
  return answer?.key === key ? answer : {}
}

export function Form(props: {
  button: string
  action(form: FormData): Promise<unknown>
  className?: string
  children?: ReactNode
}): JSX.Element {
  const [error, setError] = useState('')
  const [isBusy, setIsBusy] = useState(false)
  const last = useRef({ isRunning: false, fields: '', at: 0 })

  async function onSubmit(event: FormEvent<HTMLFormElement>): Promise<void> {
    event.preventDefault()
    const form = event.currentTarget
    const data = new FormData(form)
    const fields = JSON.stringify([...data])
    // A double tap must not do it twice, even if the first is done by then, nor skip a warning.
    const isRepeat = fields === last.current.fields && event.timeStamp - last.current.at < 500
    if (isRepeat || last.current.isRunning) return
    last.current = { isRunning: true, fields, at: event.timeStamp }
    setError('')
    setIsBusy(true)
    try {
      await props.action(data)
      // What has been typed since is the start of the next one.
      if (fields === JSON.stringify([...new FormData(form)])) form.reset()
      last.current.fields = JSON.stringify([...new FormData(form)])
    } catch (failure) {
      setError(explain(failure))
    }
    last.current.isRunning = false
    setIsBusy(false)
  }

  return (
    <form
      onSubmit={onSubmit}
      onKeyDown={ignoreHeldEnter}
      className={props.className}
      aria-busy={isBusy}
    >
      {props.children}
      <button>{props.button}</button>
      {error && <p role="alert">{error}</p>}
    </form>
  )
}

function ignoreHeldEnter(event: KeyboardEvent): void {
  if (event.repeat && event.key === 'Enter') event.preventDefault()
}

/** Escape and its button close it, and the focus goes back to where it was. */
export function Dialog(props: {
  title: string
  onClose(): void
  children: ReactNode
}): JSX.Element {
  const dialog = useRef<HTMLDialogElement>(null)
  useEffect(() => {
    const opener = document.activeElement as HTMLElement | null
    dialog.current!.showModal()
    return () => opener?.focus()
  }, [])
  return (
    <dialog ref={dialog} aria-label={props.title} onClose={props.onClose}>
      <h2>{props.title}</h2>
      {props.children}
      <button className="icon close" aria-label="Close" onClick={props.onClose}>
        ×
      </button>
    </dialog>
  )
}
