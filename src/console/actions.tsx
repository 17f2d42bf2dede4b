import type { ComponentChildren, JSX } from 'preact'
import { useState } from 'preact/hooks'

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
        {error.message}
      </p>
    ),
  }
}

interface ButtonProps {
  action(): Promise<unknown>
  kind?: 'primary' | 'danger'
  /** A question to confirm first. */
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
  return (
    <>
      {problem}
      <button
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
  /** `field` gives a value with its spaces trimmed. */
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
      action((name) => String(data.get(name) ?? '').trim(), data).then(() => form.reset()),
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
