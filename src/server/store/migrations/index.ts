import type { Dialect } from '../sql/dialect.js'
import firstTables from './001-first-tables.js'
import deletionBegun from './002-deletion-begun.js'
import lineage from './003-lineage.js'
import cliqueNotices from './004-clique-notices.js'
import roles from './005-roles.js'
import pushes from './006-pushes.js'
import queriesAndVersions from './007-queries-and-versions.js'
import encryption from './008-encryption.js'
import fullTextIndex from './009-full-text.js'
import expiryInGranteeIndex from './010-expiry-in-grantee-index.js'
import heldVersions from './011-held-versions.js'
import spentTokens from './012-spent-tokens.js'
import homes from './013-homes.js'
import blocks from './014-blocks.js'
import cliqueUnits from './015-clique-units.js'
import outdatedIndexes from './016-outdated-indexes.js'
import historyKeys from './017-history-keys.js'
import documents from './018-documents.js'

/**
 * Append only: a store's format version is the number of these that it has had. A restore goes back
 * to an earlier format by leaving out later tables and columns, so none may change what a column means.
 */
export const MIGRATIONS: ((dialect: Dialect) => string[])[] = [
  firstTables,
  deletionBegun,
  lineage,
  cliqueNotices,
  roles,
  pushes,
  queriesAndVersions,
  encryption,
  fullTextIndex,
  expiryInGranteeIndex,
  heldVersions,
  spentTokens,
  homes,
  blocks,
  cliqueUnits,
  outdatedIndexes,
  historyKeys,
  documents,
]
