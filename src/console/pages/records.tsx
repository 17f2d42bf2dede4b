import { PearError } from 'pear-pds/client'
import { useState } from 'preact/hooks'
import { type ListedRecord, recordUri, splitRecordUri } from 'pear-pds/client'
import type { JSX } from 'preact'
import { List, Loaded, useLoad } from '../loading.js'
import { Handle, formatTime, href } from '../names.js'
import { Picture, RecordView, imagesIn, titleOf } from '../record-view.js'
import { useUser } from '../session.js'
import { Sharing } from '../sharing.js'
import { KeptVersions, Versions } from '../versions.js'

export function CollectionPage({
  owner,
  collection,
}: {
  owner: string
  collection: string
}): JSX.Element {
  const { did, pear } = useUser()
  const isOwn = owner === did
  const [version, setVersion] = useState(0)

  const [search, setSearch] = useState('')
  async function* records(): AsyncGenerator<ListedRecord> {
    let cursor: string | undefined
    do {
      const params = { collection, subjects: [owner], cursor }
      const page = await (search
        ? pear.queryRecords({ ...params, search })
        : pear.listRecords({ ...params, includePermissions: isOwn }))
      if (page.unreachable) throw new Error("the owner's host is not answering.")
      yield* page.records
      cursor = page.cursor
    } while (cursor)
  }

  return (
    <>
      <h1>{collection}</h1>
      <section>
        <h2>
          {isOwn ? (
            'Records'
          ) : (
            <>
              Shared by <Handle did={owner} />
            </>
          )}
        </h2>
        <label>
          Search
          <input type="search" onChange={(event) => setSearch(event.currentTarget.value.trim())} />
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
          {({ uri, value, updatedAt, permissions, createdBy = owner }) => {
            const { rkey } = splitRecordUri(uri)!
            const [image] = imagesIn(value)
            return (
              <>
                <div class="grow">
                  <a href={href('records', owner, collection, rkey)}>{titleOf(value) ?? rkey}</a>
                  <div class="quiet">
                    {formatTime(updatedAt)}
                    {createdBy !== owner && (
                      <>
                        {' '}
                        · by <Handle did={createdBy} />
                      </>
                    )}
                    {permissions && (permissions.length > 0 ? ' · shared' : ' · only you')}
                  </div>
                </div>
                {image && <Picture owner={owner} blob={image} kind="thumbnail" />}
              </>
            )
          }}
        </List>
      </section>
      {isOwn && (
        <Sharing collection={collection} rkey="" onChange={() => setVersion((n) => n + 1)} />
      )}
      {isOwn && <KeptVersions collection={collection} />}
    </>
  )
}

export function RecordPage(key: { owner: string; collection: string; rkey: string }): JSX.Element {
  const { owner, collection, rkey } = key
  const { did, pear } = useUser()
  const [version, setVersion] = useState(0)
  const record = useLoad(() => pear.getRecord(recordUri(key)), [version])
  const isDeleted = record.error instanceof PearError && record.error.error === 'RecordNotFound'
  const hasHistory = owner === did || record.value?.role === 'writer'
  return (
    <>
      <p class="quiet">
        <a href={href('records', owner, collection)}>{collection}</a> / {rkey}
      </p>
      <h1>{(record.value && titleOf(record.value.value)) ?? 'Record'}</h1>
      <section>
        {isDeleted ? (
          <p class="quiet">This record is deleted, or never existed.</p>
        ) : (
          <Loaded of={record}>
            {({ value, createdBy = owner, updatedBy = owner, role }) => (
              <>
                <RecordView owner={owner} value={value} />
                <p class="quiet">
                  Created by <Handle did={createdBy} />
                  {updatedBy !== createdBy && (
                    <>
                      , last changed by <Handle did={updatedBy} />
                    </>
                  )}
                  .{owner !== did && ` You are a ${role}.`}
                </p>
              </>
            )}
          </Loaded>
        )}
      </section>
      {owner === did && record.value && <Sharing collection={collection} rkey={rkey} />}
      {hasHistory && (
        <Versions
          uri={recordUri(key)}
          isOwn={owner === did}
          version={version}
          onChange={() => setVersion(version + 1)}
        />
      )}
    </>
  )
}
