import { network } from '../../../../../codegen/index.js'
import { toGrantee } from '../../../../protocol/ids.js'
import { formatMicros } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.repo.describeRepo.main,
  access: 'owner',
  async handle({ caller }, { repoSummary }) {
    const collections = await repoSummary.collections(caller)
    return {
      did: caller.did,
      ...(await repoSummary.identity(caller)),
      collections: collections.map(({ nsid, recordCount, touchedAt, grantees }) => ({
        nsid,
        recordCount,
        lastTouched: formatMicros(touchedAt),
        grantees: grantees.map(toGrantee),
      })),
      usage: await repoSummary.usage(caller),
    }
  },
})
