// `npm run bench [-- <section>…]`. PROFILE=<folder> saves each host's CPU profile there.
import { mkdtempSync, rmSync } from 'node:fs'
import { cpus, tmpdir } from 'node:os'
import { join } from 'node:path'
import { startNetwork } from 'pear-pds/testing'

const SECTIONS = [
  'apps',
  'opening',
  'documents',
  'neighbours',
  'stock',
  'cliques',
  'encryption',
  'replica',
  'collections',
  'idle',
  'groups',
  'soak',
  'sockets',
  'transfer',
  'growth',
  'queries',
  'bystander',
]
const wanted = process.argv.length > 2 ? process.argv.slice(2) : SECTIONS
if (wanted.some((name) => !SECTIONS.includes(name)))
  throw new Error(`The sections are ${SECTIONS.join(', ')}`)

const store = process.env.PEAR_DATABASE_URL ? 'PostgreSQL' : 'SQLite'
console.log(`${cpus().length} x ${cpus()[0].model}, Node ${process.versions.node}, ${store}\n`)
const network = await startNetwork({ hosts: {} })
for (const name of wanted) {
  const rig = {
    plcUrl: network.plcUrl,
    directory: mkdtempSync(join(tmpdir(), 'pear-bench-')),
    hosts: [],
  }
  try {
    await (await import(`./sections/${name}.mjs`)).default(rig)
  } finally {
    await Promise.all(rig.hosts.map((host) => host.stop()))
    await rig.afterwards?.()
    rmSync(rig.directory, { recursive: true })
  }
}
await network.close()
