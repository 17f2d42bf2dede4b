import { PearError, type RecordKey, recordUri } from 'pear-pds/client'
import type { JSX } from 'preact'
import { Access } from '../access.js'
import { withOptions } from '../address.js'
import { hasFiles } from '../attachments.js'
import { DeleteRecord } from '../deleting.js'
import { RecordDocument } from '../document.js'
import { Loaded, useLoad, useVersion } from '../loading.js'
import { Handle } from '../names.js'
import { RecordView, titleOf } from '../record-view.js'
import { Shares } from '../shares.js'
import { useUser } from '../user.js'
import { Versions } from '../versions.js'

export function RecordPage({ owner, collection, rkey }: RecordKey): JSX.Element {
  const user = useUser()
  const isOwn = owner === user.owner
  const uri = recordUri({ owner, collection, rkey })
  const [version, onChange] = useVersion()
  const record = useLoad(() => user.pear.getRecord(uri), [version])
  const isDeleted = record.error instanceof PearError && record.error.error === 'RecordNotFound'
  const shared = { collection, rkey, version, onChange }
  return (
    <>
      <p class="quiet">
        <a href={user.link('records', owner, collection)}>{collection}</a> / {rkey}
      </p>
      <h1>{(record.value && titleOf(record.value.value)) ?? 'Record'}</h1>
      <section>
        {isDeleted ? (
          <p class="quiet">
            This record is deleted, or never existed.
            {isOwn && ' The access below would apply to a record in its place.'}
          </p>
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
                  .{!isOwn && role && ` You are a ${role}.`}
                </p>
              </>
            )}
          </Loaded>
        )}
        {isOwn && (
          <div class="buttons">
            <a class="grow" href={withOptions(user.link('log'), { uri })}>
              Who read or changed it
            </a>
            {record.value && <DeleteRecord {...shared} />}
          </div>
        )}
      </section>
      {isOwn && (
        <Access {...shared} hasFiles={!isDeleted && record.value && hasFiles(record.value.value)} />
      )}
      {isOwn && <Shares {...shared} />}
      {isOwn && record.value && <RecordDocument uri={uri} version={version} />}
      {(isOwn || record.value?.role === 'writer') && (
        <Versions uri={uri} isOwn={isOwn} version={version} onChange={onChange} />
      )}
    </>
  )
}
