import { useRecords } from 'pear-client/react'
import { type JSX, useRef } from 'react'
import { Form, attempt } from '../shared/form.tsx'
import { Reword } from '../shared/reword.tsx'
import { textIn } from '../shared/words.ts'
import { type TripProps, mayAdd, mayChange } from './trip.ts'

export function Itinerary(props: TripProps): JSX.Element {
  const { trips, trip } = props
  const stops = useRecords(trips.stops, { where: { $clique: trip.clique }, sort: 'position' })
  const dragged = useRef('')
  const mayMove = mayChange(props)

  function move(uri: string, to: number): void {
    const stop = stops.find((one) => one.uri === uri)
    if (!stop || !stops[to] || stops[to] === stop) return
    const others = stops.filter((one) => one !== stop)
    attempt(trips.moveStop(uri, others[to - 1], others[to]))
  }

  return (
    <>
      <ol aria-label="Stops">
        {stops.map((stop, index) => {
          const { uri, value } = stop
          const remove = () =>
            confirm(`Remove “${value.title}”?`) && attempt(trips.stops.delete(uri))
          return (
            <li
              key={uri}
              draggable={mayMove}
              onDragStart={() => (dragged.current = uri)}
              onDragEnd={() => (dragged.current = '')}
              onDragOver={(event) => event.preventDefault()}
              onDrop={() => move(dragged.current, index)}
            >
              <span className="number">{index + 1}</span>
              <span className="grow text">{value.title}</span>
              <span className="buttons">
                {mayMove && (
                  <>
                    <button
                      className="icon"
                      aria-label={`Move ${value.title} up`}
                      aria-disabled={index === 0}
                      onClick={() => move(uri, index - 1)}
                    >
                      ↑
                    </button>
                    <button
                      className="icon"
                      aria-label={`Move ${value.title} down`}
                      aria-disabled={index === stops.length - 1}
                      onClick={() => move(uri, index + 1)}
                    >
                      ↓
                    </button>
                  </>
                )}
                {mayChange(props, stop) && (
                  <>
                    <Reword
                      label={`Edit ${value.title}`}
                      read={() => trips.stops.get(uri)?.value.title}
                      most={200}
                      save={(title) => trips.renameStop(uri, title)}
                    />
                    <button className="icon" aria-label={`Remove ${value.title}`} onClick={remove}>
                      ×
                    </button>
                  </>
                )}
              </span>
            </li>
          )
        })}
      </ol>
      {stops.length === 0 && (
        <p className="quiet">No stops yet. Friends join by a link, under People.</p>
      )}
      {mayAdd(props) && (
        <Form
          button="Add"
          action={async (form) => trips.addStop(trip.clique, textIn(form, 'title', 200))}
        >
          <input name="title" aria-label="New stop" placeholder="Add a stop" autoComplete="off" />
        </Form>
      )}
    </>
  )
}
