import type { ComponentChildren, JSX } from 'preact'
import { useLayoutEffect, useRef, useState } from 'preact/hooks'
import { explain } from './errors.js'

// A busy button is not disabled, because that would take the keyboard's focus away.
export function useAction(): {
  isBusy: boolean
  problem: JSX.Element | undefined
  run(work: () => Promise<unknown>): Promise<void>
} {
  const [isBusy, setBusy] = useState(false)
  const [error, setError] = useState<Error>()
  async function run(work: () => Promise<unknown>): Promise<void> {
    if (isBusy) return
    setBusy(true)
    setError(undefined)
    await work().catch(setError)
    setBusy(false)
  }
  return {
    isBusy,
    run,
    problem: error && (
      <p class="error" role="alert">
        {explain(error)}
      </p>
    ),
  }
}

interface ButtonProps {
  action(): Promise<unknown>
  kind?: 'primary' | 'danger'
  /** A question to confirm first. An action whose question needs a look-up calls `confirm` itself. */
  confirm?: string
  children: ComponentChildren
}

export function ActionButton({
  action,
  kind,
  confirm: question,
  children,
}: ButtonProps): JSX.Element {
  const { isBusy, problem, run } = useAction()
  const button = useRef<HTMLButtonElement>(null)
  // A button that removes itself would send the keyboard back to the top of the page.
  useLayoutEffect(() => {
    const element = button.current!
    return () => {
      if (document.activeElement === element)
        element.closest<HTMLElement>('[tabindex="-1"]')?.focus({ preventScroll: true })
    }
  }, [])
  return (
    <>
      {problem}
      <button
        ref={button}
        class={kind}
        aria-busy={isBusy}
        onClick={() => (!question || confirm(question)) && run(action)}
      >
        {children}
      </button>
    </>
  )
}

interface FormProps {
  submit: string
  /** `field` gives a value with its spaces trimmed. A result of false keeps what was typed. */
  action(field: (name: string) => string, data: FormData): Promise<unknown>
  children: ComponentChildren
}

export function ActionForm({ submit, action, children }: FormProps): JSX.Element {
  const { isBusy, problem, run } = useAction()
  function onSubmit(event: SubmitEvent): void {
    event.preventDefault()
    const form = event.currentTarget as HTMLFormElement
    const data = new FormData(form)
    void run(() =>
      action((name) => String(data.get(name) ?? '').trim(), data).then(
        (isDone) => isDone !== false && form.reset(),
      ),
    )
  }
  return (
    <form onSubmit={onSubmit}>
      {children}
      <button class="primary" aria-busy={isBusy}>
        {submit}
      </button>
      {problem}
    </form>
  )
}

export function HandleField({
  label,
  required,
}: {
  label: string
  required?: boolean
}): JSX.Element {
  return (
    <label>
      {label}
      <input
        name="handles"
        placeholder="name.example.com"
        autocapitalize="none"
        spellcheck={false}
        required={required}
      />
    </label>
  )
}
