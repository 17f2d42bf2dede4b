// Lists every stale guard, for `npm run lint`.
import { GUARDS } from './guards.mjs'
import { faultsOfMutants } from './mutants.mjs'
import { faultsOf } from './stale.mjs'

const faults = [...faultsOf(GUARDS), ...faultsOfMutants()]
for (const fault of faults) console.error(`STALE  ${fault}`)
if (faults.length > 0) process.exitCode = 1
else console.log(`All ${GUARDS.length} guards fit their source and their tests.`)
