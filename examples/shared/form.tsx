import { type FormEvent, type JSX, type ReactNode, useEffect, useRef, useState } from 'react'
import { oauth } from './session.js'

export function useAnswer<T>(ask: () => Promise<T>, key: string): { value?: T; error?: Error } {
  const [answer, setAnswer] = useState({})
  useEffect(
    () =>
      void ask().then(
        (value) => setAnswer({ value }),
        (error) => setAnswer({ error }),
      ),
    [key],
  )
  return answer
}

export function explain(error: Error): string {
  return navigator.onLine ? error.message : 'This needs a connection.'
}

export function attempt(work: Promise<unknown>): void {
  work.catch((error) => alert(explain(error)))
}

export function Form(props: {
  button: string
  action(form: FormData): Promise<unknown>
  children?: ReactNode
}): JSX.Element {
  const [error, setError] = useState('')
  const isBusy = useRef(false)
  function onSubmit(event: FormEvent<HTMLFormElement>): void {
    event.preventDefault()
    // A double click must not do it twice.
    if (isBusy.current) return
    isBusy.current = true
    const form = event.currentTarget
    setError('')
    props
      .action(new FormData(form))
      .then(
        () => form.reset(),
        (failure) => setError(explain(failure)),
      )
      .finally(() => (isBusy.current = false))
  }
  return (
    <form onSubmit={onSubmit}>
      {props.children}
      <button>{props.button}</button>
      {error && <p role="alert">{error}</p>}
    </form>
  )
}

const NAME = 'name of '

/** A person's handle. The last one seen serves while offline. A home has none. */
export function Name({ did, otherwise = did }: { did: string; otherwise?: string }): JSX.Element {
  const { value } = useAnswer(() => oauth.identityResolver.resolve(did), did)
  const handle = value?.handle === 'handle.invalid' ? undefined : value?.handle
  useEffect(() => void (handle && localStorage.setItem(NAME + value!.did, handle)), [value])
  return <>{handle ?? localStorage.getItem(NAME + did) ?? otherwise}</>
}

/** What `Name` shows, as text for a dialog. */
export function nameOf(did: string): string {
  return localStorage.getItem(NAME + did) ?? did
}

export function forgetNames(): void {
  for (const key of Object.keys(localStorage))
    if (key.startsWith(NAME)) localStorage.removeItem(key)
}
