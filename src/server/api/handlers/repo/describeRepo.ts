import { toGrantee } from '../../../../protocol/ids.js'
import { formatMicros } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { ifAny } from '../../shapes.js'

export default defineMethod('repo.describeRepo', {
  ownerIn: 'repo',
  async handle({ caller }, { repoSummary }) {
    const collections = await repoSummary.collections(caller)
    return {
      did: caller.did,
      ...(await repoSummary.identity(caller)),
      collections: collections.map(({ nsid, recordCount, touchedAt, grantees, config }) => ({
        nsid,
        recordCount,
        lastTouched: formatMicros(touchedAt),
        grantees: grantees.map(toGrantee),
        keepVersions: config.keepVersions || undefined,
        indexes: ifAny(config.paths),
      })),
      usage: await repoSummary.usage(caller),
    }
  },
})
