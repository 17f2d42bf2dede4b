import type { LexMap } from '@atproto/lex-data'
import type { AppContext } from '@atproto/pds'
import { type Meter, metrics } from '@opentelemetry/api'
import type { RecordKey } from '../../protocol/ids.js'
import { invalid } from '../errors.js'
import { type Clock, systemClock } from '../util/clock.js'
import { messageOf } from '../util/message-of.js'
import { Accounts } from './accounts.js'
import { BlobStorage } from './blob-storage.js'
import { assertCompatible, untestedPdsWarning } from './compatibility.js'
import { Credentials, type Session } from './credentials.js'
import { Deletions } from './deletions.js'
import { Identities } from './identity.js'
import { KnownTokens } from './known-tokens.js'
import { Outbound } from './outbound.js'
import type { PdsModule } from './pds-module.js'
import { Plc } from './plc.js'
import { RateLimits } from './rate-limits.js'
import { StockBlobs } from './stock-blobs.js'

export type Logger = Record<'info' | 'warn' | 'error', (fields: object, message: string) => void>

export interface StockRecord {
  rkey: string
  cid: string
  record: LexMap
  validationStatus?: string
}

/** The stock rules for `$type`, keys and known lexicons, and the stock CID. */
export type PrepareStockRecord = (
  key: Omit<RecordKey, 'rkey'> & { rkey?: string },
  record: LexMap,
  validate?: boolean,
) => Promise<StockRecord>

/** Everything that Pear uses of the PDS. */
export interface Host {
  serviceDid: string
  accountDbLocation: string
  sqliteDriverPath(): string
  origin: string
  plcUrl: string
  blobUploadLimit: number
  /** What the PDS allows for imports of public repos. */
  imports: { isAccepted: boolean; maxBytes?: number }
  clock: Clock
  log: Logger
  meter: Meter
  rateLimits?: RateLimits
  accounts: Accounts
  deletions: Deletions
  identities: Identities
  credentials: Credentials
  blobStorage: BlobStorage
  stockBlobs: StockBlobs
  outbound: Outbound
  plc: Plc
  prepareRecord: PrepareStockRecord
}

export function createHost(
  ctx: AppContext,
  pds: PdsModule,
  { writePoints }: { writePoints: number },
  clock = systemClock,
): Host {
  assertCompatible(ctx, pds)
  const { origin } = new URL(ctx.cfg.service.publicUrl)
  const accounts = new Accounts(ctx, clock)
  // A newer PDS may ask more of a proof than Pear knows of.
  const knownTokens = untestedPdsWarning(pds.version) ? undefined : KnownTokens.of<Session>(ctx)
  const blobStorage = new BlobStorage(ctx)
  return {
    serviceDid: ctx.cfg.service.did,
    origin,
    plcUrl: ctx.cfg.identity.plcUrl,
    blobUploadLimit: ctx.cfg.service.blobUploadLimit,
    imports: {
      isAccepted: ctx.cfg.service.acceptingImports,
      maxBytes: ctx.cfg.service.maxImportSize,
    },
    accountDbLocation: ctx.cfg.db.accountDbLoc,
    sqliteDriverPath: pds.sqliteDriverPath,
    clock,
    log: pds.exports.httpLogger.child({ extension: 'pear' }),
    meter: (pds.metrics() ?? metrics).getMeter('pear-pds'),
    rateLimits: RateLimits.of(ctx, writePoints),
    accounts,
    deletions: new Deletions(ctx),
    identities: new Identities(ctx, origin, accounts),
    credentials: new Credentials(ctx.authVerifier, knownTokens),
    blobStorage,
    stockBlobs: new StockBlobs(ctx, blobStorage),
    outbound: new Outbound(ctx),
    plc: new Plc(ctx),
    prepareRecord: stockPreparer(pds),
  }
}

function stockPreparer({ exports: { repoPrepare } }: PdsModule): PrepareStockRecord {
  return async ({ owner, collection, rkey }, record, validate) => {
    const options = { did: owner, collection, rkey, record, validate }
    const prepared = await repoPrepare
      .prepareCreate(options as Parameters<typeof repoPrepare.prepareCreate>[0])
      .catch((error) => {
        // The PDS spreads a list into a call's arguments, and the stack holds only so many.
        const isTooLong = error instanceof RangeError
        throw invalid(
          isTooLong ? 'A list in a record holds at most about 100,000 items' : messageOf(error),
        )
      })
    return {
      rkey: prepared.uri.rkey,
      cid: prepared.cid.toString(),
      record: prepared.record,
      validationStatus: prepared.validationStatus,
    }
  }
}
