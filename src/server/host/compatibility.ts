import type { AppContext } from '@atproto/pds'
import type { PdsModule } from './pds-module.js'

export const OLDEST_PDS = '0.5.26'
/** The newest release that the tests have run on. */
export const NEWEST_PDS = '0.5.35'

const NEEDED_FUNCTIONS = [
  'ctx.accountManager.deleteAccount',
  'ctx.accountManager.getAccount',
  'ctx.accountManager.getAccounts',
  'ctx.actorStore.destroy',
  'ctx.actorStore.exists',
  'ctx.actorStore.keypair',
  'ctx.actorStore.read',
  'ctx.actorStore.transact',
  'ctx.authVerifier.authorization',
  'ctx.authVerifier.moderator',
  'ctx.blobstore',
  'ctx.idResolver.did.resolve',
  'ctx.idResolver.handle.resolve',
  'ctx.plcClient.getLastOp',
  'ctx.plcClient.sendOperation',
  'ctx.plcRotationKey.sign',
  'ctx.proxyAgent.request',
  'ctx.sequencer.db.db.selectFrom',
  'ctx.sequencer.on',
  'exports.httpLogger.child',
  'exports.repoPrepare.prepareCreate',
]

const BLOB_STORE = ['delete', 'getStoredPath', 'getTmpPath', 'hasStored', 'putPermanent']
const S3_STORE = ['client.deleteObject', 'client.getObject', 'client.listObjectsV2']

/** Throws, naming what is gone, if this release of the PDS lacks something that Pear calls. */
export function assertCompatible(ctx: AppContext, { exports, version }: PdsModule): void {
  const assertHas = (roots: object, paths: string[]): void => {
    const missing = paths.filter((path) => typeof lookUp(roots, path) !== 'function')
    if (missing.length === 0) return
    throw new Error(`@atproto/pds ${version} lacks ${missing.join(', ')}, which Pear relies on`)
  }
  assertHas({ ctx, exports }, NEEDED_FUNCTIONS)
  const onStore = ctx.cfg.blobstore.provider === 'disk' ? BLOB_STORE : [...BLOB_STORE, ...S3_STORE]
  assertHas(
    { blobstore: ctx.blobstore(ctx.cfg.service.did) },
    onStore.map((path) => `blobstore.${path}`),
  )
}

/** A warning, if this release of the PDS is newer than any that Pear was tested on. */
export function untestedPdsWarning(version: string): string | undefined {
  if (version.localeCompare(NEWEST_PDS, 'en', { numeric: true }) <= 0) return undefined
  return `@atproto/pds ${version} is newer than ${NEWEST_PDS}, the newest that this Pear was tested on. Look for a newer Pear`
}

function lookUp(roots: object, path: string): unknown {
  return path
    .split('.')
    .reduce<unknown>((parent, name) => (parent as Record<string, unknown>)?.[name], roots)
}
