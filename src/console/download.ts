import type { PearClient } from 'pear-pds/client'

/** A blob: URL has this page's origin, so the bytes lose their type: no browser may run them as a page. */
export function save(bytes: Blob, name: string): void {
  const url = URL.createObjectURL(bytes.slice(0, bytes.size, 'application/octet-stream'))
  Object.assign(document.createElement('a'), { href: url, download: name }).click()
  setTimeout(() => URL.revokeObjectURL(url), 60_000)
}

export async function downloadExport(pear: PearClient, repo?: string): Promise<void> {
  const response = await pear.exportRepo({ repo })
  const file = await response.blob().catch(() => {
    throw new Error('The download broke off. Try again; if it keeps happening, tell your operator.')
  })
  save(file, repo ? `home-${repo.slice(-6)}.car` : 'private-data.car')
}
