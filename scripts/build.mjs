// Builds dist/. `--then <command…>` runs a command afterwards, or with SKIP_BUILD=1 instead.
import { spawn, spawnSync } from 'node:child_process'
import { chmodSync, copyFileSync, rmSync } from 'node:fs'
import { fillClientPackage } from './client-package.mjs'

// As npm's `prepare`, this builds a git install. The toolchain's own install builds later.
if (process.argv.includes('--prepare') && process.env.SKIP_PREPARE) process.exit(0)

const shell = process.platform === 'win32'

async function buildAll() {
  rmSync('dist', { recursive: true, force: true })
  const { status } = spawnSync('tsc', [], { stdio: ['ignore', 2, 2], shell })
  if (status !== 0) process.exit(status ?? 1)
  chmodSync('dist/src/cli/main.js', 0o755)

  fillClientPackage()

  const { build } = await import('esbuild')
  await build({
    entryPoints: { console: 'src/console/main.tsx' },
    outdir: 'dist/console',
    tsconfig: 'tsconfig.browser.json',
    bundle: true,
    minify: true,
    format: 'esm',
    target: 'es2022',
  })
  copyFileSync('src/console/index.html', 'dist/console/index.html')
}

const then = process.argv.indexOf('--then')
if (then < 0 || !process.env.SKIP_BUILD) await buildAll()
if (then >= 0) {
  const [command, ...args] = process.argv.slice(then + 1)
  const child = spawn(command, args, { stdio: 'inherit', shell })
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => child.kill(signal))
  child.on('exit', (code) => process.exit(code ?? 1))
}
