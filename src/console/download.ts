import type { PearClient } from 'pear-pds/client'

export async function downloadExport(pear: PearClient): Promise<void> {
  const response = await pear.exportRepo()
  const file = await response.blob().catch(() => {
    throw new Error('The download broke off. Try again; if it keeps happening, tell your operator.')
  })
  const url = URL.createObjectURL(file)
  Object.assign(document.createElement('a'), { href: url, download: 'private-data.car' }).click()
  setTimeout(() => URL.revokeObjectURL(url), 60_000)
}
