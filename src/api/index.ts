import type { Method } from '../http/method.js'
import addMembers from './clique/addMembers.js'
import createClique from './clique/createClique.js'
import deleteClique from './clique/deleteClique.js'
import getMembers from './clique/getMembers.js'
import isMember from './clique/isMember.js'
import listCliques from './clique/listCliques.js'
import removeMembers from './clique/removeMembers.js'
import listShares from './inbox/listShares.js'
import setMuted from './inbox/setMuted.js'
import notifyOfUpdate from './internal/notifyOfUpdate.js'
import listUsage from './operator/listUsage.js'
import setBlobTakedown from './operator/setBlobTakedown.js'
import setQuota from './operator/setQuota.js'
import setRecordTakedown from './operator/setRecordTakedown.js'
import addPermission from './permissions/addPermission.js'
import checkPermission from './permissions/checkPermission.js'
import listAccessLog from './permissions/listAccessLog.js'
import listPermissions from './permissions/listPermissions.js'
import removePermission from './permissions/removePermission.js'
import applyWrites from './repo/applyWrites.js'
import createRecord from './repo/createRecord.js'
import deleteRecord from './repo/deleteRecord.js'
import describeRepo from './repo/describeRepo.js'
import exportRepo from './repo/exportRepo.js'
import getBlob from './repo/getBlob.js'
import getBlobUrl from './repo/getBlobUrl.js'
import getRecord from './repo/getRecord.js'
import importRepo from './repo/importRepo.js'
import listRecords from './repo/listRecords.js'
import putRecord from './repo/putRecord.js'
import uploadBlob from './repo/uploadBlob.js'
import describeServer from './server/describeServer.js'
import listChanges from './sync/listChanges.js'

export const METHODS: Method[] = [
  addMembers,
  createClique,
  deleteClique,
  getMembers,
  isMember,
  listCliques,
  removeMembers,
  listShares,
  setMuted,
  notifyOfUpdate,
  listUsage,
  setBlobTakedown,
  setQuota,
  setRecordTakedown,
  addPermission,
  checkPermission,
  listAccessLog,
  listPermissions,
  removePermission,
  applyWrites,
  createRecord,
  deleteRecord,
  describeRepo,
  exportRepo,
  getBlob,
  getBlobUrl,
  getRecord,
  importRepo,
  listRecords,
  putRecord,
  uploadBlob,
  describeServer,
  listChanges,
]
