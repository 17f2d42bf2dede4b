import type { RecordKey } from '../../../protocol/ids.js'
import type { RecordHead } from '../../store/lookups.js'
import type { Grant } from '../grants/entries.js'
import type { ValidRecord } from './record-validator.js'
import type { Retention } from './version-retention.js'

/** A write that has been allowed. Only a hook or a limit can still stop it. */
export interface Plan {
  key: RecordKey
  old?: RecordHead
  /** Missing for a deletion. */
  content?: ValidRecord
  grants: Grant[]
  /** The members of a clique to make and grant to. */
  newClique?: string[]
  /** For a restore: who had created the record that the version is of. */
  createdBy?: string
  /** For a restore: the time of that version. */
  versionAt?: number
  /** Set if `old` becomes a version. */
  retention?: Retention
  /** With versions on, a value that is saved again stays as it is, author included. */
  isUnchanged?: boolean
}
