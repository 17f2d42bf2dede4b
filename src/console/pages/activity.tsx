import { splitRecordUri } from 'pear-pds/client'
import type { JSX } from 'preact'
import { ActionForm, HandleField } from '../actions.js'
import { option, withOptions } from '../address.js'
import { Events } from '../events.js'
import { oneDidOf } from '../identities.js'
import { GranteeName, PersonLink, TargetName } from '../names.js'
import { useUser } from '../user.js'

export function ActivityPage(): JSX.Element {
  const { link } = useUser()
  const [did, uri] = [option('did'), option('uri')]
  const record = uri && splitRecordUri(uri)
  async function filter(field: (name: string) => string): Promise<void> {
    location.hash = withOptions(link('log'), { did: await oneDidOf(field('handles')), uri })
  }
  return (
    <>
      <h1>Who did what</h1>
      <section>
        <ActionForm submit="Filter" action={filter}>
          <HandleField label="Only this person" required />
        </ActionForm>
        {did && (
          <p class="notice">
            <span class="grow">
              By or about <PersonLink did={did} />
            </span>
            <a href={withOptions(link('log'), { uri })}>Show everyone</a>
          </p>
        )}
        {uri && (
          <p class="notice">
            <span class="grow">
              About {record ? <TargetName {...record} /> : <GranteeName id={uri} />}
            </span>
            <a href={withOptions(link('log'), { did })}>Show everything</a>
          </p>
        )}
      </section>
      <section aria-label="Log">
        <Events did={did} uri={uri} />
      </section>
    </>
  )
}
