import { network } from '../../../codegen/index.js'
import { cliqueOwner } from '../../protocol/ids.js'
import { isNamed } from '../errors.js'
import { LIMITS } from '../limits.js'
import type { RemoteHosts } from '../peers/remote-hosts.js'
import { chunked, withDeadline } from '../util/async.js'

// Short enough that the rest of an answer still reaches a host that is waiting for it.
const TIMEOUT_MS = 2500

/** What the rule needs to know of a clique on another host. Nothing that is learnt here is kept. */
export class RemoteMemberships {
  constructor(private readonly hosts: RemoteHosts) {}

  /** Those of `owners` who are in the clique, if the reader is too. None if its host does not say. */
  async ownersInCliqueWith(reader: string, clique: string, owners: string[]): Promise<string[]> {
    // Only a member may ask, so an answer also proves that the owner who asked is still one.
    const ask = async ([asker, ...others]: string[], signal: AbortSignal): Promise<string[]> => {
      if (!asker) return []
      try {
        const call = {
          as: asker,
          to: cliqueOwner(clique),
          params: { clique, did: reader, others },
          signal,
        }
        const { found, othersFound = [] } = await this.hosts.query(
          network.habitat.clique.isMember.main,
          call,
        )
        return found ? [asker, ...others.filter((did) => othersFound.includes(did))] : []
      } catch (error) {
        return isNamed(error, 'Forbidden') ? ask(others, signal) : []
      }
    }
    const groups = chunked(owners, LIMITS.subjectsPerCall)
    return withDeadline(TIMEOUT_MS, async (signal) =>
      (await Promise.all(groups.map((group) => ask(group, signal)))).flat(),
    ).catch(() => [])
  }
}
