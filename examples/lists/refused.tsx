import { type Rejection, isPearError } from 'pear-client'
import { useRecord } from 'pear-client/react'
import type { JSX } from 'react'
import { Notice, placeOf } from '../shared/status.tsx'
import { explain } from '../shared/words.ts'
import type { ItemRecord, Lists } from './data.ts'

export function Refused({
  lists,
  write,
}: {
  lists: Lists
  write: Rejection<ItemRecord['value']>
}): JSX.Element {
  const { value, error, dismiss } = write
  const item = useRecord(lists.items, write.uri)
  const list = write.clique ?? item?.clique
  let [cause, keep]: [string, (() => Promise<unknown>)?] = [explain(error)]
  if (value && item && isPearError(error, 'InvalidSwap')) {
    cause = `Someone else has reworded it to “${item.value.text}”.`
    keep = () => lists.edit(item.uri, value.text)
  } else if (
    value &&
    list &&
    isPearError(error, 'VersionNotFound', 'RecordNotFound', 'InvalidSwap')
  )
    keep = () => lists.add(list, value.text)
  return (
    <Notice actions={{ 'Keep mine': keep && (() => keep().then(dismiss)), Dismiss: dismiss }}>
      {value
        ? `“${value.text}” was not saved`
        : `“${item?.value.text ?? 'An item'}” was not removed`}
      {placeOf(list)}. {cause}
    </Notice>
  )
}
