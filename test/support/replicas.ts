import { onTestFinished } from 'vitest'

/** A live replica, until the test ends. `actions` is all that it was told. */
export async function follow(reader, collection, options = {}) {
  const replica = reader.pear.replica(collection, options)
  onTestFinished(() => replica.stop())
  const actions = []
  replica.subscribe((changes) => actions.push(...changes.map(({ action }) => action)))
  await replica.sync()
  const keys = () =>
    replica
      .list()
      .map(({ uri }) => uri.split('/').at(-1))
      .sort()
  return Object.assign(replica, { actions, keys })
}
