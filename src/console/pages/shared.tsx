import type { JSX } from 'preact'
import { useState } from 'preact/hooks'
import { ActionButton } from '../actions.js'
import { List } from '../loading.js'
import { href } from '../address.js'
import { Handle } from '../names.js'
import { useUser } from '../user.js'

export function SharedPage(): JSX.Element {
  const { pear } = useUser()
  const [version, setVersion] = useState(0)
  return (
    <>
      <h1>Shared with you</h1>
      <section>
        <List
          items={() => pear.shares()}
          version={version}
          empty="Nobody shares anything with you yet."
        >
          {({ did, collection, muted }) => (
            <>
              <div class="grow">
                <a href={href('records', did, collection)}>{collection}</a>
                <div class="quiet">
                  From <Handle did={did} />
                  {muted &&
                    ' · muted, so your apps leave it out. Muting hides nothing of yours from them'}
                </div>
              </div>
              <ActionButton
                action={() => pear.setMuted(did, !muted).then(() => setVersion(version + 1))}
              >
                {muted ? 'Unmute' : 'Mute'}
              </ActionButton>
            </>
          )}
        </List>
      </section>
    </>
  )
}
