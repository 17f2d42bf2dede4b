import { expect, test, vi } from 'vitest'
import { localPrincipal } from '../../../src/server/access/principals.js'
import {
  selectFromCollection,
  selectFromGrants,
} from '../../../src/server/features/records/list-streams.js'
import { PostgresDatabase } from '../../../src/server/store/postgres/database.js'
import { LAST_TEXT } from '../../../src/server/store/sql/statement.js'
import { SqliteDatabase } from '../../../src/server/store/sqlite/database.js'
import { isPostgres, listed, useNetwork } from '../../support/helpers.js'
import { newTeam } from '../../support/team.js'

const {
  accounts: { alice, bob, carol },
  clock,
} = await useNetwork()

test.each([
  ["a grantee's entries", selectFromGrants],
  ['the collection', selectFromCollection],
])('a plan that wrongly walks %s lists nothing that the rule refuses', async (_, select) => {
  const { collection, clique } = await newTeam(alice, [bob, 'reader'])
  const snapshot = vi.spyOn((isPostgres ? PostgresDatabase : SqliteDatabase).prototype, 'snapshot')
  await listed(bob, collection)
  const [db] = snapshot.mock.contexts
  const rowsFor = ({ did }) =>
    db.all(select.asc, {
      ...localPrincipal(did, clock.now()),
      owner: alice.did,
      collection,
      grantee: clique,
      low: '!',
      high: LAST_TEXT,
      except: '',
      since: -1,
      limit: 10,
    })
  expect(await rowsFor(bob)).toHaveLength(1)
  expect(await rowsFor(carol)).toEqual([])
})
