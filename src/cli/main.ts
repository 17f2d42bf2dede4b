#!/usr/bin/env node
// This file imports nothing, so that a Node too old for the rest can still say so.
const OLDEST_NODE = 22

if (Number.parseInt(process.versions.node) < OLDEST_NODE) {
  console.error(
    `pear-pds: Node ${OLDEST_NODE} or later is needed, and this is ${process.versions.node}`,
  )
  process.exitCode = 1
} else {
  void import('./run.js').then(async ({ run }) => {
    const exitCode = await run(process.argv.slice(2))
    // The PDS leaves timers behind. Piped output is written out first.
    process.stdout.write('', () => process.exit(exitCode))
  })
}
