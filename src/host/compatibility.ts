import type { AppContext } from '@atproto/pds'
import type { PdsModule } from './pds-module.js'

export const OLDEST_PDS = '0.5.26'

const NEEDED_FUNCTIONS = [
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
  'ctx.proxyAgent.request',
  'ctx.sequencer.db.db.selectFrom',
  'ctx.sequencer.on',
  'ctx.serviceAuthJwt',
  'exports.httpLogger.child',
  'exports.repoPrepare.prepareCreate',
]

/** Throws, naming what is gone, if this release of the PDS lacks something that Pear calls. */
export function assertCompatible(ctx: AppContext, { exports, version }: PdsModule): void {
  const lookUp = (path: string): unknown =>
    path.split('.').reduce<unknown>((parent, name) => (parent as Record<string, unknown>)?.[name], {
      ctx,
      exports,
    })
  const missing = NEEDED_FUNCTIONS.filter((path) => typeof lookUp(path) !== 'function')
  if (missing.length > 0) {
    throw new Error(`@atproto/pds ${version} lacks ${missing.join(', ')}, which Pear relies on`)
  }
}
