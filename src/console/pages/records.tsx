import { useState } from 'preact/hooks'
import { type ListedRecord, recordUri, splitRecordUri } from 'pear-pds/client'
import type { JSX } from 'preact'
import { List, Loaded, useLoad } from '../loading.js'
import { Handle, formatTime, href } from '../names.js'
import { Picture, RecordView, imagesIn, titleOf } from '../record-view.js'
import { useUser } from '../session.js'
import { Sharing } from '../sharing.js'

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

  async function* records(): AsyncGenerator<ListedRecord> {
    let cursor: string | undefined
    do {
      const page = await pear.listRecords({
        collection,
        subjects: [owner],
        includePermissions: isOwn,
        cursor,
      })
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
        <List
          items={records}
          version={version}
          empty="There are no records here that you can read."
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
    </>
  )
}

export function RecordPage(key: { owner: string; collection: string; rkey: string }): JSX.Element {
  const { owner, collection, rkey } = key
  const { did, pear } = useUser()
  const record = useLoad(() => pear.getRecord(recordUri(key)), [])
  return (
    <>
      <p class="quiet">
        <a href={href('records', owner, collection)}>{collection}</a> / {rkey}
      </p>
      <h1>{(record.value && titleOf(record.value.value)) ?? 'Record'}</h1>
      <section>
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
      </section>
      {owner === did && record.value && <Sharing collection={collection} rkey={rkey} />}
    </>
  )
}
