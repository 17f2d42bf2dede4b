import { sql } from 'kysely'
import type { network } from '../../../codegen/index.js'
import type { Plain } from '../../protocol/plain.js'
import { invalid } from '../errors.js'
import { summaryOf } from '../features/homes/home-reader.js'
import { saveHome } from '../features/homes/home-rows.js'
import { type Page, parseKeyCursor, toPage } from '../formats/identifiers.js'
import { HOME_HEAD, type Home, KEPT_STATES, selectHome, selectStewards } from '../store/homes.js'
import type { Database, Reader } from '../store/sql/database.js'
import { LAST_TEXT, type Slots, int, statement, text } from '../store/sql/statement.js'
import type { Transactor } from '../store/transactor.js'
import { pacer } from '../util/async.js'
import type { HomeKeeper } from './home-keeper.js'

type Listed = Plain<network.habitat.operator.listHostedHomes.Home>
type Filter = { after: string; low: string; high: string; steward: string; limit: number }

const isKept = sql`h.state in (${sql.join(KEPT_STATES.map((state) => sql.lit(state)))})`

const selectHomes = statement(
  (p: Slots<Filter>, _, dialect) => sql<Home & { bytes: number }>`
    select ${HOME_HEAD}, (select bytes from account a where a.owner = h.owner) as bytes from home h
    where h.owner > ${p.after} and h.owner between ${p.low} and ${p.high} and ${isKept}
      and (${text(p.steward)} = '' or ${dialect.hasRow(sql`steward s where s.owner = h.owner and s.did = ${p.steward}`)})
    order by h.owner limit ${int(p.limit)}`,
)
const selectCounts = statement(
  () => sql<HomeCount>`
    select case when h.taken_down = 1 then 'takendown' else h.state end as state, count(*) as homes,
      cast(coalesce(sum(a.bytes), 0) as bigint) as bytes
    from home h left join account a on a.owner = h.owner where ${isKept} group by 1 order by 1`,
)
const forgetFounder = statement(
  (p: Slots<{ owner: string }>) =>
    sql`update home set is_own = 0, founder = '' where owner = ${p.owner} and state = 'erased'`,
)

export interface HomeCount {
  state: string
  homes: number
  bytes: number
}

export function countHomes(db: Reader): Promise<HomeCount[]> {
  return db.all(selectCounts, {})
}

/** What an operator can see of homes and do to them. Their names are content, and are not shown. */
export class OperatorHomes {
  constructor(
    private readonly db: Database,
    private readonly transactor: Transactor,
    private readonly keeper: HomeKeeper,
  ) {}

  async list(query: {
    home?: string
    steward?: string
    limit: number
    cursor?: string
  }): Promise<Page<Listed>> {
    const { home, steward = '', limit } = query
    const [after = ''] = parseKeyCursor(query.cursor, 1)
    const range = { after, low: home ?? '', high: home ?? LAST_TEXT }
    const homes: Listed[] = []
    const pause = pacer()
    for (const row of await this.db.all(selectHomes, { ...range, steward, limit: limit + 1 })) {
      homes.push({
        ...summaryOf(row, this.transactor.clock.now()),
        isOwn: row.is_own === 1,
        founder: row.founder,
        stewards: (await this.db.all(selectStewards, row)).map(({ did }) => did),
        bytes: row.bytes,
        createdAt: new Date(row.created_at).toISOString(),
      })
      await pause()
    }
    return toPage(homes, limit, ({ did }) => [did])
  }

  async setTakedown(owner: string, applied: boolean): Promise<void> {
    if ((await this.#require(owner)).state === 'erased') throw noSuchHome()
    await this.transactor.transact(owner, async (ctx) => {
      const home = (await ctx.tx.first(selectHome, { owner }))!
      await saveHome(ctx, { ...home, taken_down: applied ? 1 : 0 })
    })
  }

  async erase(owner: string): Promise<void> {
    if ((await this.#require(owner)).state !== 'erased') return this.keeper.eraseNow(owner)
    // All that can be left is the note of where a person's own home went.
    await this.db.write((tx) => tx.run(forgetFounder, { owner }))
  }

  async #require(owner: string): Promise<Home> {
    const home = await this.db.first(selectHome, { owner })
    if (!home || home.state === 'reserved') throw noSuchHome()
    return home
  }
}

function noSuchHome(): Error {
  return invalid('This host has no such home', 'HomeNotFound')
}
