import { cliqueOwner, type PearClient } from 'pear-client'

const KEY = 'key of the unfinished group'

type Details = { name: string; collections: string[] }

/** Makes a clique with a home to itself. That takes two calls, so a try may leave an empty home. */
export async function createGroup(pear: PearClient, details: Details): Promise<string> {
  // Tabs share the key, so they take turns.
  return navigator.locks.request(KEY, async () => {
    const repo = (await homeLeftEmpty(pear, details)) ?? (await newHome(pear, details))
    const clique = await pear.createClique({ ...details, repo })
    localStorage.removeItem(KEY)
    return clique
  })
}

function newHome(pear: PearClient, details: Details): Promise<string> {
  const key = crypto.randomUUID()
  localStorage.setItem(KEY, key)
  return pear.createHome({ ...details, key })
}

async function homeLeftEmpty(pear: PearClient, details: Details): Promise<string | undefined> {
  const key = localStorage.getItem(KEY)
  if (!key) return undefined
  const home = await pear.createHome({ ...details, key })
  // If only the answer was lost, the home has its list, or has been deleted with it since.
  if ((await pear.getHome(home)).status !== 'open') return undefined
  for await (const { clique } of pear.cliques()) if (cliqueOwner(clique) === home) return undefined
  await pear.updateHome(home, { name: details.name })
  return home
}
