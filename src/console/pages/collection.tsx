import { type ListedRecord, splitRecordUri } from 'pear-pds/client'
import type { JSX } from 'preact'
import { useState } from 'preact/hooks'
import { Access } from '../access.js'
import { option, withOptions } from '../address.js'
import { Picture, imagesIn } from '../attachments.js'
import { DeleteCollection, DeletedRecords } from '../deleting.js'
import { formatTime } from '../format.js'
import { List, pagesOf, useVersion } from '../loading.js'
import { Handle } from '../names.js'
import { titleOf } from '../record-view.js'
import { Shares } from '../shares.js'
import { useUser } from '../user.js'
import { KeptVersions } from '../versions.js'

interface Props {
  owner: string
  collection: string
}

export function CollectionPage({ owner, collection }: Props): JSX.Element {
  const isOwn = owner === useUser().owner
  const [version, onChange] = useVersion()
  const shared = { collection, version, onChange }
  return (
    <>
      <h1>{collection}</h1>
      <section aria-label="Records">
        <h2>
          {isOwn ? (
            'Records'
          ) : (
            <>
              Shared by <Handle did={owner} />
            </>
          )}
        </h2>
        <Records owner={owner} collection={collection} version={version} />
      </section>
      {isOwn && (
        <>
          <Access {...shared} />
          <Shares {...shared} />
          <DeletedRecords {...shared} />
          <KeptVersions collection={collection} />
          <DeleteCollection {...shared} />
        </>
      )}
    </>
  )
}

function Records({ owner, collection, version }: Props & { version: number }): JSX.Element {
  const { pear, link } = useUser()
  const [search, setSearch] = useState(option('search') ?? '')

  function find(words: string): void {
    // In the address, so that Back returns to the results.
    history.replaceState(null, '', withOptions(location.hash, { search: words }))
    setSearch(words)
  }

  async function* records(): AsyncGenerator<ListedRecord> {
    const params = { collection, subjects: [owner] }
    const pages = pagesOf(async (cursor) => {
      if (!search) return pear.listRecords({ ...params, cursor })
      const page = await pear.queryRecords({
        ...params,
        search: search.replace(/\S+/g, '$&*'),
        cursor,
      })
      // A host of an earlier release finds only whole words.
      return page.unreachable?.length ? pear.queryRecords({ ...params, search, cursor }) : page
    })
    for await (const page of pages) {
      if (page.unreachable?.length) throw new Error("the owner's server is not answering.")
      yield* page.records
    }
  }

  return (
    <>
      <label>
        Search
        <input
          type="search"
          maxLength={300}
          defaultValue={search}
          onInput={(event) => find(event.currentTarget.value.trim())}
        />
      </label>
      <List
        items={records}
        version={`${version} ${search}`}
        empty={
          search
            ? 'No record here has all of those words.'
            : 'There are no records here that you can read.'
        }
      >
        {({ uri, value, updatedAt, createdBy = owner }) => {
          const { rkey } = splitRecordUri(uri)!
          const [image] = imagesIn(value)
          return (
            <>
              <div class="grow">
                <a href={link('records', owner, collection, rkey)}>{titleOf(value) ?? rkey}</a>
                <div class="quiet">
                  {formatTime(updatedAt)}
                  {createdBy !== owner && (
                    <>
                      {' '}
                      · by <Handle did={createdBy} />
                    </>
                  )}
                </div>
              </div>
              {image && <Picture owner={owner} blob={image} kind="thumbnail" />}
            </>
          )
        }}
      </List>
    </>
  )
}
