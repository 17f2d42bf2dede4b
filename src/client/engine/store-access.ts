// Reads and saves several partitions: at one moment if the store can, and else in the order that does least harm.
import type { ReplicaEdit, ReplicaState, Together } from '../stores/store.js'
import { FEED_ROW } from './format.js'
import type { Partition } from './partition.js'

/** A partition with no store has no state. */
export type States = Map<Partition, ReplicaState | undefined>

/** All that differs from memory, so that no feed is ever ahead of another. */
export async function readTogether(together: Together, partitions: Partition[]): Promise<States> {
  const states = await together.load(
    partitions.map(({ name, isLoaded, saved }) => ({ name, unless: isLoaded ? saved : undefined })),
  )
  return new Map(partitions.flatMap((one, index) => (states[index] ? [[one, states[index]]] : [])))
}

/**
 * The queue is read after the feeds, so it knows of every write that they hold. A feed is read
 * again if the queue has dropped a write that it lacks. So no write shows twice, or goes back.
 */
export async function readOneByOne(
  account: Partition,
  feeds: Partition[],
  stale: Partition[],
): Promise<States> {
  const states: States = new Map()
  let queue: ReplicaState | undefined
  for (let round = 0; round === 0 || (stale.length > 0 && round < 3); round++) {
    for (const feed of stale) states.set(feed, await feed.read())
    queue = await account.read()
    const rows = new Map(queue?.rows?.map(([key, value]) => [key, value]))
    stale = feeds.filter((feed) => {
      const { revision = 0 } = states.get(feed) ?? feed.saved
      return revision < Number(rows.get(FEED_ROW + feed.name))
    })
  }
  return states.set(account, queue)
}

/** Saves the edits, unless another tab has changed one of their partitions, or one of `basis`. Without `together`, there is one edit and no basis. */
export function saveAll(
  together: Together | undefined,
  edits: Map<Partition, ReplicaEdit>,
  basis: Partition[],
): Promise<boolean> {
  if (!together) {
    const [partition, edit] = [...edits][0]!
    return partition.save(edit)
  }
  // One that the store has failed may be at any version there.
  const known = basis.filter(({ isLoaded, error }) => isLoaded && !error)
  return together.commit(
    [...new Set([...edits.keys(), ...known])].map((one) => ({
      name: one.name,
      from: one.saved,
      edit: edits.get(one),
    })),
  )
}
