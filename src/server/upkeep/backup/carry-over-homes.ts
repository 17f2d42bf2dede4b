// Who is a steward, and whether a home is open, must not go back to what the backup says. So the later rows
// replace the restored ones whole. A home that is newer than the backup comes back empty, with its DID and key.

import {
  readSecrets,
  removeSteward,
  saveHome,
  saveSecrets,
  upsertSteward,
} from '../../features/homes/home-rows.js'
import { readTable } from '../../store/copy.js'
import { type Home, selectHome, selectStewards } from '../../store/homes.js'
import type { Database } from '../../store/sql/database.js'
import { type Transactor, selectAccount } from '../../store/transactor.js'
import type { WriteContext } from '../../store/write-context.js'
import type { Carried } from './carry-over.js'

export async function carryOverHomes(
  restored: Database,
  transactor: Transactor,
  old: Database,
  carried: Carried,
): Promise<void> {
  for await (const homes of readTable(old, 'home')) {
    for (const later of homes) {
      const before = await restored.first(selectHome, later)
      const isErasing = (await restored.first(selectAccount, later))?.erasing
      if (isErasing || (before && before.revision >= later.revision)) continue
      await transactor.transact(later.owner, (ctx) => replace(ctx, old, { before, later }, carried))
    }
  }
}

async function replace(
  ctx: WriteContext,
  old: Database,
  { before, later }: { before?: Home; later: Home },
  carried: Carried,
): Promise<void> {
  const { tx, owner } = ctx
  const secrets = await readSecrets(old, owner)
  // If the later key cannot be read, the backup's serves, once the DID names it again.
  const isKeyLost = !secrets && before && before.signing_key !== later.signing_key
  const key =
    isKeyLost &&
    ({ signing_key: before.signing_key, is_unpublished: later.state === 'open' ? 1 : 0 } as const)
  await saveHome(ctx, { ...later, ...key })
  if (secrets) await saveSecrets(ctx, secrets)
  if (before && later.taken_down > before.taken_down) carried.takedowns++

  const stewards = await old.all(selectStewards, later)
  for (const steward of await tx.all(selectStewards, later)) {
    if (stewards.some(({ did }) => did === steward.did)) continue
    await removeSteward(ctx, steward)
    carried.revocations++
  }
  for (const steward of stewards) await tx.run(upsertSteward, steward)
}
