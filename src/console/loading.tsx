import type { ComponentChildren, JSX } from 'preact'
import { useEffect, useRef, useState } from 'preact/hooks'
import { explain } from './errors.js'

const PAGE_SIZE = 50

export interface Loadable<T> {
  value?: T
  error?: Error
  reload(): void
}

/** Loads again when a key changes. During a reload the old value stays on screen. */
export function useLoad<T>(load: () => Promise<T>, keys: unknown[]): Loadable<T> {
  const [state, setState] = useState<{ value?: T; error?: Error }>({})
  const [version, setVersion] = useState(0)
  useEffect(() => {
    let isCurrent = true
    load().then(
      (value) => isCurrent && setState({ value }),
      (error) => isCurrent && setState({ error }),
    )
    return () => void (isCurrent = false)
  }, [...keys, version])
  return { ...state, reload: () => setVersion((n) => n + 1) }
}

export function Loaded<T>({
  of,
  children,
}: {
  of: Loadable<T>
  children(value: T): ComponentChildren
}): JSX.Element {
  if (of.error) {
    return (
      <div role="alert">
        <p class="error">That did not load: {explain(of.error)}</p>
        <button onClick={of.reload}>Try again</button>
      </div>
    )
  }
  if (of.value !== undefined) return <>{children(of.value)}</>
  return (
    <p class="quiet" role="status">
      Loading…
    </p>
  )
}

interface ListProps<T> {
  items(): AsyncIterable<T>
  /** The list starts over when this changes. */
  version?: unknown
  empty: string
  children(item: T): ComponentChildren
}

/** A list that loads a page at a time. */
export function List<T>({ items, version, empty, children }: ListProps<T>): JSX.Element {
  const [wanted, setWanted] = useState(PAGE_SIZE)
  const source = useRef<{ iterator: AsyncIterator<T>; taken: T[]; version: unknown }>(undefined)
  const page = useLoad(async () => {
    const resumable = source.current?.version === version ? source.current : undefined
    const { iterator, taken } = (source.current = resumable ?? {
      iterator: items()[Symbol.asyncIterator](),
      taken: [],
      version,
    })
    while (taken.length <= wanted) {
      const next = await iterator.next().catch((error) => {
        source.current = undefined
        throw error
      })
      if (next.done) break
      taken.push(next.value)
    }
    return { shown: taken.slice(0, wanted), hasMore: taken.length > wanted }
  }, [version, wanted])
  const box = useRef<HTMLDivElement>(null)
  const pressed = useRef<Element | null>(null)
  // A button that removes its own row would send the keyboard back to the top of the page.
  useEffect(() => {
    if (pressed.current?.isConnected !== false) return
    pressed.current = null
    if (document.activeElement === document.body) box.current?.focus({ preventScroll: true })
  }, [page.value])
  return (
    <div ref={box} tabIndex={-1} onClick={() => (pressed.current = document.activeElement)}>
      <Loaded of={page}>
        {({ shown, hasMore }) =>
          shown.length === 0 ? (
            <p class="quiet">{empty}</p>
          ) : (
            <>
              <ul class="rows">
                {shown.map((item) => (
                  <li key={JSON.stringify(item)}>{children(item)}</li>
                ))}
              </ul>
              {hasMore && <button onClick={() => setWanted(wanted + PAGE_SIZE)}>Show more</button>}
            </>
          )
        }
      </Loaded>
    </div>
  )
}

/** Each page of a method that gives one at a time. An empty page is not the end while it has a cursor. */
export async function* pagesOf<Page extends { cursor?: string }>(
  load: (cursor?: string) => Promise<Page>,
): AsyncGenerator<Page> {
  let cursor: string | undefined
  do {
    const page = await load(cursor)
    yield page
    cursor = page.cursor
  } while (cursor)
}

/** A number for the lists of a page to depend on, and a way to make them all load again. */
export function useVersion(): [version: number, changed: () => void] {
  const [version, setVersion] = useState(0)
  return [version, () => setVersion((n) => n + 1)]
}
