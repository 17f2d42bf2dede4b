// A new version of an app opens the cliques and homes of an earlier one for its new collections.
import { cliqueOwner } from '../protocol/ids.js'
import { listCliques } from './cliques.js'
import { type Connection, userOf } from './connection.js'
import { listHomes } from './homes.js'
import { without } from './memory.js'
import { collect } from './paging.js'
import type { CliqueDetails, HomeChanges } from './types.js'

interface Updates {
  updateClique(clique: string, details: CliqueDetails): Promise<unknown>
  updateHome(home: string, changes: HomeChanges): Promise<unknown>
}

export async function extendCliques(
  connection: Connection,
  collections: string[],
  updates: Updates,
): Promise<void> {
  // One that has any other collection is another app's too, and its members were not invited to this one.
  const isEarlier = (has: string[] = []): boolean =>
    has.length > 0 && without(has, collections).length === 0 && without(collections, has).length > 0
  for (const home of connection.homeHost ? await listHomes(connection) : [])
    if (home.status === 'open' && isEarlier(home.collections))
      await updates.updateHome(home.did, {
        addCollections: without(collections, home.collections!),
      })
  for (const { clique, isSteward, collections: has } of await collect(listCliques(connection, {})))
    if ((isSteward || cliqueOwner(clique) === userOf(connection)) && isEarlier(has))
      await updates.updateClique(clique, { collections })
}
