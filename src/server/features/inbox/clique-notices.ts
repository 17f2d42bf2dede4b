import { cliqueOwner } from '../../../protocol/ids.js'
import type { Caller } from '../../access/callers/caller.js'
import { rankIn } from '../../access/clique-access.js'
import { may } from '../../access/policy.js'
import { route } from '../../access/routing.js'
import { denied } from '../../errors.js'
import type { Directory } from '../../peers/directory.js'
import type { Database } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, pick, statement } from '../../store/sql/statement.js'
import type { Transactor } from '../../store/transactor.js'
import { selectClique } from '../cliques/clique-rows.js'
import { noteCliqueSharer } from '../cliques/joined-cliques.js'
import { NoticeGate } from './notice-gate.js'
import { enqueue, followJob, selectCliqueShares } from './outbox.js'

const upsertFollower = statement((p: Slots<Schema['clique_follower']>, db) =>
  db
    .insertInto('clique_follower')
    .values(pick(p, 'owner', 'clique', 'origin', 'did'))
    .onConflict((conflict) =>
      conflict.columns(['owner', 'clique', 'origin']).doUpdateSet(pick(p, 'did')),
    ),
)

/** Sends and receives the notice that a clique has changed. It carries no details, so a false one only causes a lookup. */
export class CliqueNotices {
  readonly #gate: NoticeGate

  constructor(
    private readonly db: Database,
    private readonly transactor: Transactor,
    private readonly directory: Directory,
  ) {
    this.#gate = new NoticeGate(directory)
  }

  /** One row for each host, whichever of its members asks. */
  async follow(caller: Caller, clique: string): Promise<void> {
    const owner = cliqueOwner(clique)
    await route(this.directory, caller, owner)
    const { did } = caller
    const location = await this.directory.locate(did)
    if (location.at !== 'elsewhere' || !may(await rankIn(this.db, clique, did), 'readMembers'))
      throw denied()
    await this.transactor.transact(owner, async ({ tx }) => {
      if ((await tx.first(selectClique, { clique }))?.deleted !== 0) throw denied()
      await tx.run(upsertFollower, { owner, clique, origin: location.origin, did })
    })
  }

  async receive(caller: Caller, recipient: string, clique: string): Promise<void> {
    if (cliqueOwner(clique) !== caller.did) throw denied()
    await this.#gate.admit(caller, recipient)
    await this.transactor.transact(recipient, async ({ tx }) => {
      await noteCliqueSharer(tx, { member: recipient, owner: caller.did })
      tx.signal(clique)
      if (await tx.first(selectCliqueShares, { clique }))
        await enqueue(tx, followJob(clique), this.transactor.clock.now(), 0)
    })
  }
}
