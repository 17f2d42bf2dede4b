// Says whose code a host's main thread was in. Time in Node or a library counts for whoever called it.
const OWNERS = [
  ['database', /node_modules\/pg/],
  ['Pear', /\/dist\/src\//],
  ['PDS', /node_modules\/(@atproto\/(pds|oauth-provider)|express|compression|pino|cors|jose)/],
]

/** The owner, and the frame that shows it. */
function ownerOf(leaf) {
  if (leaf.callFrame.functionName === '(idle)') return ['idle']
  for (let node = leaf; node; node = node.parent) {
    const { functionName, url } = node.callFrame
    // SQLite runs under the nameless functions of this file.
    if (url.endsWith('sqlite/connection.js') && !functionName) return ['database']
    const owner = OWNERS.find(([, pattern]) => pattern.test(url))
    if (owner) return [owner[0], node.callFrame]
  }
  return ['Node']
}

/** Percentages of a V8 CPU profile, and the function of Pear's that has most. */
export function sharesOf({ nodes, samples, timeDeltas }) {
  const byId = new Map(nodes.map((node) => [node.id, node]))
  for (const node of nodes) for (const id of node.children ?? []) byId.get(id).parent = node
  const shares = { PDS: 0, Node: 0, database: 0, idle: 0, Pear: 0 }
  const functions = new Map()
  const durations = timeDeltas.slice(1)
  const total = durations.reduce((sum, micros) => sum + micros)
  for (const [index, micros] of durations.entries()) {
    const share = (100 * micros) / total
    const [owner, frame] = ownerOf(byId.get(samples[index]))
    shares[owner] += share
    if (owner !== 'Pear') continue
    const name = `${frame.functionName} ${frame.url.split('/').pop()}:${frame.lineNumber + 1}`
    functions.set(name.trim(), (functions.get(name.trim()) ?? 0) + share)
  }
  return { shares, largest: [...functions].sort((a, b) => b[1] - a[1])[0] }
}

export async function reportShares(name, host, work) {
  await host.command('startProfiling')
  await work()
  const { shares, largest } = await host.command('stopProfiling')
  const parts = Object.entries(shares).map(([owner, share]) => `${owner} ${share.toFixed(0)}%`)
  console.log(
    `${name}: ${parts.join(', ')}; most of Pear's in ${largest[0]}, ${largest[1].toFixed(1)}%`,
  )
}
