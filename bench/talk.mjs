// Members of a group who write, and wait until the others have it. Pear and Parse both fit this.
import { NOTES, TEXT } from './rig.mjs'

let count = 0

/** `joins` each take a listener for the texts that they hear, and resolve to `{ write, stop }`. */
export async function talkingGroup(joins) {
  const awaited = new Map()
  const members = []
  for (const join of joins) members.push(await join((text) => awaited.get(text)?.()))
  return {
    /** Resolves once this many members have heard it from the host, and its writer has the answer. */
    async say(index, hearers = members.length) {
      const text = `${count++} ${TEXT}`
      const { promise: heard, resolve } = Promise.withResolvers()
      const start = performance.now()
      awaited.set(text, () => --hearers === 0 && resolve(performance.now() - start))
      const [ms] = await Promise.all([heard, members[index].write(text)])
      awaited.delete(text)
      return ms
    },
    stop: () => members.forEach((member) => member.stop()),
  }
}

/** A writer's own record counts once it has come back from the host. */
export const throughReplica =
  ({ pear }, clique) =>
  async (onHeard) => {
    await pear.getClique(clique)
    const replica = pear.replica(NOTES, { cliques: [clique] })
    await replica.sync()
    replica.subscribe((changes) => {
      for (const { cid, pending, value } of changes) if (cid && !pending) onHeard(value.text)
    })
    return { write: (text) => replica.create({ text }, { clique }), stop: replica.stop }
  }

/** For a writer whose own echo is not waited for. */
export const deaf = (join) => () => join(() => {})
