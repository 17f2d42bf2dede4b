import { useRecords } from 'pear-client/react'
import { type JSX, useEffect, useRef, useState, useSyncExternalStore } from 'react'
import { Form, attempt } from '../shared/form.tsx'
import { Name } from '../shared/names.tsx'
import { textIn } from '../shared/words.ts'
import { type TripProps, mayAdd, useUnread } from './trip.ts'

const PAGE = 100
const TIME = new Intl.DateTimeFormat(undefined, {
  month: 'short',
  day: 'numeric',
  hour: 'numeric',
  minute: 'numeric',
})

function onVisibility(listener: () => void): () => void {
  document.addEventListener('visibilitychange', listener)
  return () => document.removeEventListener('visibilitychange', listener)
}

export function Chat(props: TripProps): JSX.Element {
  const { trips, trip } = props
  const [limit, setLimit] = useState(PAGE)
  const log = useRef<HTMLDivElement>(null)
  // The host's order, since devices' clocks could put an answer before its question.
  const newest = useRecords(trips.messages, {
    where: { $clique: trip.clique },
    sort: '-$receivedAt',
    limit,
  })
  const unread = useUnread(props)
  const isVisible = useSyncExternalStore(onVisibility, () => !document.hidden)
  useEffect(() => {
    if (isVisible && unread > 0) attempt(trips.markRead(trip.clique))
  }, [isVisible, unread])

  async function send(form: FormData): Promise<void> {
    await trips.say(trip.clique, textIn(form, 'text', 4000))
    log.current?.scrollTo(0, 0)
  }

  return (
    <>
      <div ref={log} role="log" aria-label="Messages" tabIndex={0}>
        <div>
          {newest.length === limit && (
            <button className="plain" onClick={() => setLimit(limit + PAGE)}>
              Show earlier messages
            </button>
          )}
          {newest.length === 0 && <p className="quiet">Nobody has said anything yet.</p>}
          {newest.toReversed().map(({ uri, value, createdBy, receivedAt, pending }) => (
            <p key={uri} className={createdBy === trips.pear.did ? 'message mine' : 'message'}>
              <small>
                <Name did={createdBy!} /> ·{' '}
                {pending || !receivedAt ? 'not sent yet' : TIME.format(new Date(receivedAt))}
              </small>
              <span className="text">{value.text}</span>
            </p>
          ))}
        </div>
      </div>
      {mayAdd(props) && (
        <Form button="Send" action={send}>
          <input name="text" aria-label="Message" placeholder="Message" autoComplete="off" />
        </Form>
      )}
    </>
  )
}
