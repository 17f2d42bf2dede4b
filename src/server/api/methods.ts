import countRecords from './handlers/repo/countRecords.js'
import queryRecords from './handlers/repo/queryRecords.js'
import configureCollection from './handlers/repo/configureCollection.js'
import purgeVersions from './handlers/repo/purgeVersions.js'
import restoreVersion from './handlers/repo/restoreVersion.js'
import listVersions from './handlers/repo/listVersions.js'
import pushWrites from './handlers/sync/pushWrites.js'
import type { Method } from './http/method.js'
import addMembers from './handlers/clique/addMembers.js'
import createClique from './handlers/clique/createClique.js'
import deleteClique from './handlers/clique/deleteClique.js'
import getMembers from './handlers/clique/getMembers.js'
import isMember from './handlers/clique/isMember.js'
import listCliques from './handlers/clique/listCliques.js'
import removeMembers from './handlers/clique/removeMembers.js'
import listShares from './handlers/inbox/listShares.js'
import setMuted from './handlers/inbox/setMuted.js'
import notifyOfUpdate from './handlers/internal/notifyOfUpdate.js'
import followClique from './handlers/internal/followClique.js'
import notifyOfClique from './handlers/internal/notifyOfClique.js'
import pullChanges from './handlers/internal/pullChanges.js'
import watchFeeds from './handlers/internal/watchFeeds.js'
import listUsage from './handlers/operator/listUsage.js'
import setBlobTakedown from './handlers/operator/setBlobTakedown.js'
import setQuota from './handlers/operator/setQuota.js'
import setRecordTakedown from './handlers/operator/setRecordTakedown.js'
import addPermission from './handlers/permissions/addPermission.js'
import checkPermission from './handlers/permissions/checkPermission.js'
import listAccessLog from './handlers/permissions/listAccessLog.js'
import listPermissions from './handlers/permissions/listPermissions.js'
import removePermission from './handlers/permissions/removePermission.js'
import applyWrites from './handlers/repo/applyWrites.js'
import createRecord from './handlers/repo/createRecord.js'
import deleteRecord from './handlers/repo/deleteRecord.js'
import describeRepo from './handlers/repo/describeRepo.js'
import exportRepo from './handlers/repo/exportRepo.js'
import getBlob from './handlers/repo/getBlob.js'
import getBlobUrl from './handlers/repo/getBlobUrl.js'
import getRecord from './handlers/repo/getRecord.js'
import importRepo from './handlers/repo/importRepo.js'
import listRecords from './handlers/repo/listRecords.js'
import putRecord from './handlers/repo/putRecord.js'
import uploadBlob from './handlers/repo/uploadBlob.js'
import describeServer from './handlers/server/describeServer.js'
import listChanges from './handlers/sync/listChanges.js'
import updateClique from './handlers/clique/updateClique.js'
import leaveClique from './handlers/clique/leaveClique.js'
import createInvite from './handlers/clique/createInvite.js'
import listInvites from './handlers/clique/listInvites.js'
import revokeInvite from './handlers/clique/revokeInvite.js'
import describeInvite from './handlers/clique/describeInvite.js'
import acceptInvite from './handlers/clique/acceptInvite.js'
import patchRecord from './handlers/repo/patchRecord.js'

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
  followClique,
  notifyOfClique,
  pullChanges,
  watchFeeds,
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
  updateClique,
  leaveClique,
  createInvite,
  listInvites,
  revokeInvite,
  describeInvite,
  acceptInvite,
  patchRecord,
  pushWrites,
  countRecords,
  queryRecords,
  configureCollection,
  purgeVersions,
  restoreVersion,
  listVersions,
]
