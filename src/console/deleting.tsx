// Deleting records and collections, and getting records back.
import { type DeletedRecord, recordUri, splitRecordUri } from 'pear-pds/client'
import type { JSX } from 'preact'
import type { Changing, Target } from './access.js'
import { ActionButton } from './actions.js'
import { explain } from './errors.js'
import { counted, formatTime } from './format.js'
import { cliquesAddingTo } from './known-cliques.js'
import { List, pagesOf } from './loading.js'
import { CliqueName, Handle } from './names.js'
import { titleOf } from './record-view.js'
import { type User, useUser } from './user.js'

const DELETES_PER_CALL = 50

async function wayBack({ pear, repo }: User, collection: string): Promise<string> {
  const { keepVersions } = await pear.configureCollection({ repo, collection })
  return keepVersions > 0
    ? 'What you delete can be restored from "Deleted records".'
    : 'Versions are turned off here, so this cannot be undone.'
}

export function DeleteRecord({
  collection,
  rkey,
  onChange,
}: Required<Target> & Pick<Changing, 'onChange'>): JSX.Element {
  const user = useUser()
  async function remove(): Promise<void> {
    if (!confirm(`Delete this record, and its own shares? ${await wayBack(user, collection)}`))
      return
    await user.pear.deleteRecord(recordUri({ owner: user.owner, collection, rkey }))
    onChange()
  }
  return (
    <ActionButton kind="danger" action={remove}>
      Delete this record
    </ActionButton>
  )
}

export function DeleteCollection({
  collection,
  onChange,
}: Target & Pick<Changing, 'onChange'>): JSX.Element {
  const user = useUser()
  const { pear, repo, owner } = user

  async function remove(): Promise<void> {
    // Only what was counted is deleted, and not what arrives while the question is open.
    const uris: string[] = []
    const pages = pagesOf((cursor) => pear.listRecords({ collection, subjects: [owner], cursor }))
    for await (const { records, unreachable } of pages) {
      if (unreachable?.length)
        throw new Error('The records could not be counted. Nothing was deleted.')
      uris.push(...records.map(({ uri }) => uri))
    }
    const entries = await Array.fromAsync(
      pear.permissions({ repo, collection, wholeCollection: true }),
    )
    const shares = entries.filter(({ effect }) => effect === 'allow')
    const question = `Delete ${counted(uris.length, 'record')} with their own shares, and undo ${counted(shares.length, 'share')} of the whole collection?`
    const { length: adding } = await cliquesAddingTo(user, collection)
    const rest =
      adding > 0 ? ` Members of ${counted(adding, 'clique')} can still add records here.` : ''
    if (!confirm(`${question}${rest} ${await wayBack(user, collection)}`)) return
    let done = 0
    try {
      for (const { grantee } of shares)
        await pear.removePermission({ repo, collection, grantees: [grantee], only: true })
      for (; done < uris.length; done += DELETES_PER_CALL) {
        const some = uris.slice(done, done + DELETES_PER_CALL)
        await pear.applyWrites(some.map((uri) => ({ delete: { uri } })))
      }
    } catch (error) {
      throw new Error(
        `It stopped after ${done} of ${counted(uris.length, 'record')}. ${explain(error as Error)}`,
      )
    } finally {
      onChange()
    }
  }

  return (
    <ActionButton kind="danger" action={remove}>
      Delete this collection
    </ActionButton>
  )
}

export function DeletedRecords({ collection, version, onChange }: Target & Changing): JSX.Element {
  const { pear, repo, owner, link } = useUser()

  function show({ uri, cid, value, clique, deletedAt, deletedBy }: DeletedRecord): JSX.Element {
    const { rkey } = splitRecordUri(uri)!
    return (
      <>
        <div class="grow">
          <a href={link('records', owner, collection, rkey)}>{(value && titleOf(value)) ?? rkey}</a>
          <div class="quiet">
            Deleted by <Handle did={deletedBy} />, {formatTime(deletedAt)}
          </div>
        </div>
        {cid && (
          <ActionButton action={() => pear.restoreVersion(uri, cid).then(onChange)}>
            Restore
          </ActionButton>
        )}
        {cid && clique && (
          <ActionButton
            action={() => pear.restoreVersion(uri, cid, { inClique: true }).then(onChange)}
          >
            Restore and share with <CliqueName clique={clique} />
          </ActionButton>
        )}
        <ActionButton
          kind="danger"
          confirm="Erase this record and all of its versions for good?"
          action={() => pear.purgeVersions(uri).then(onChange)}
        >
          Erase for good
        </ActionButton>
      </>
    )
  }

  return (
    <section aria-label="Deleted records">
      <h2>Deleted records</h2>
      <p class="quiet">
        A restored record comes back without its own shares. Those of the collection apply to it.
      </p>
      <List
        items={() => pear.deletedRecords({ repo, collection })}
        version={version}
        empty="None is kept."
      >
        {show}
      </List>
    </section>
  )
}
