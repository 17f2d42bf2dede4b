import { type FormEvent, type JSX, type ReactNode, useEffect, useState } from 'react'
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
  function onSubmit(event: FormEvent<HTMLFormElement>): void {
    event.preventDefault()
    const form = event.currentTarget
    setError('')
    props.action(new FormData(form)).then(
      () => form.reset(),
      (failure) => setError(explain(failure)),
    )
  }
  return (
    <form onSubmit={onSubmit}>
      {props.children}
      <button>{props.button}</button>
      {error && <p role="alert">{error}</p>}
    </form>
  )
}

/** A person's handle. The last one seen serves while offline. */
export function Name({ did }: { did: string }): JSX.Element {
  const { value } = useAnswer(async () => {
    const { handle } = await oauth.identityResolver.resolve(did)
    if (handle !== 'handle.invalid') localStorage.setItem(did, handle)
    return localStorage.getItem(did)
  }, did)
  return <>{value ?? localStorage.getItem(did) ?? did}</>
}
