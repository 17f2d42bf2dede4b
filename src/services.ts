import { dirname } from 'node:path'
import { Subjects } from './access/subjects.js'
import { Viewpoints } from './access/viewpoints.js'
import { Directory } from './accounts/directory.js'
import { Eraser } from './accounts/eraser.js'
import { Ledger } from './accounts/ledger.js'
import { Operator } from './accounts/operator.js'
import { Sweeper } from './accounts/sweeper.js'
import { AccessLog } from './audit/access-log.js'
import { ReadLog } from './audit/read-log.js'
import { Authenticator } from './auth/authenticator.js'
import { ServiceTokens } from './auth/service-tokens.js'
import { BlobLinks } from './blobs/blob-links.js'
import { BlobReader } from './blobs/blob-reader.js'
import { BlobWriter } from './blobs/blob-writer.js'
import { LooseObjects } from './blobs/loose-objects.js'
import { CliqueReader } from './cliques/clique-reader.js'
import { CliqueWriter } from './cliques/clique-writer.js'
import type { Database } from './db/database.js'
import { readSecret } from './db/migrations.js'
import { Courier } from './federation/courier.js'
import { RemoteBlobs } from './federation/remote-blobs.js'
import { RemoteCliques } from './federation/remote-cliques.js'
import { RemoteHosts } from './federation/remote-hosts.js'
import { RemoteRecords } from './federation/remote-records.js'
import { GrantReader } from './grants/grant-reader.js'
import { GrantWriter } from './grants/grant-writer.js'
import type { Host } from './host/host.js'
import { InboxReader } from './inbox/inbox-reader.js'
import { InboxWriter } from './inbox/inbox-writer.js'
import { LIMITS } from './limits.js'
import { VERSION } from './package.js'
import { LexiconFolder } from './records/lexicon-folder.js'
import { RecordReader } from './records/record-reader.js'
import { RecordWriter } from './records/record-writer.js'
import { RepoSummary } from './records/repo-summary.js'
import type { Settings } from './settings.js'
import { Cursors } from './sync/cursors.js'
import { Feed } from './sync/feed.js'
import { LiveFeed } from './sync/live-feed.js'
import { RemoteFeed } from './sync/remote-feed.js'
import { Exporter } from './transfer/exporter.js'
import { Importer } from './transfer/importer.js'
import { Transfers } from './transfer/transfers.js'
import { Sealer } from './util/sealer.js'
import { FEATURES } from './wire/features.js'
import { RecordValidator } from './records/record-validator.js'

export type Services = Awaited<ReturnType<typeof createServices>>

/** Wires the concepts together. Nothing that it returns exposes a table. */
export async function createServices(db: Database, host: Host, settings: Settings) {
  const sealer = new Sealer(await readSecret(db))
  const lexicons = await LexiconFolder.load(settings.lexiconDirectory)
  const directory = new Directory(host)
  const ledger = new Ledger(db, settings.quotaBytes)
  const serviceTokens = new ServiceTokens(host, directory)
  const authenticator = new Authenticator(host, serviceTokens, settings.allowLegacyCredentials)

  const hosts = new RemoteHosts(host.outbound, directory)
  const remoteCliques = new RemoteCliques(hosts)
  const remoteRecords = new RemoteRecords(hosts)
  const remoteBlobs = new RemoteBlobs(hosts, host.outbound.maxResponseBytes, host.blobUploadLimit)
  const remoteFeed = new RemoteFeed(remoteRecords)

  const viewpoints = new Viewpoints(db, directory, remoteCliques)
  const subjects = new Subjects(db, host.accounts, directory)
  const readLog = new ReadLog(db, host.log)
  const loose = new LooseObjects(db, host.blobStorage)
  const cliqueReader = new CliqueReader(db, directory, remoteCliques)
  const cliqueWriter = new CliqueWriter(db, ledger)
  const grantWriter = new GrantWriter(db, ledger, cliqueReader)
  const blobWriter = new BlobWriter(db, ledger, loose, host)
  const blobReader = new BlobReader(
    db,
    host.blobStorage,
    directory,
    viewpoints,
    remoteBlobs,
    readLog,
  )
  const inboxReader = new InboxReader(db, directory, viewpoints)
  const feed = new Feed(db, subjects, viewpoints, remoteFeed, readLog)
  const eraser = new Eraser(db, loose, host)
  const { blobGraceSeconds, quotaBytes } = settings

  return {
    description: {
      did: host.serviceDid,
      version: VERSION,
      features: [...FEATURES],
      limits: { ...LIMITS, blobBytes: host.blobUploadLimit, blobGraceSeconds, quotaBytes },
    },
    authenticator,
    directory,
    recordReader: new RecordReader(db, directory, subjects, viewpoints, remoteRecords, readLog),
    recordWriter: new RecordWriter(
      ledger,
      new RecordValidator(host.prepareRecord, lexicons),
      grantWriter,
      blobWriter,
    ),
    repoSummary: new RepoSummary(db, ledger, host),
    grantReader: new GrantReader(db, viewpoints),
    grantWriter,
    cliqueReader,
    cliqueWriter,
    blobReader,
    blobWriter,
    blobLinks: new BlobLinks(
      host.origin,
      sealer,
      authenticator,
      directory,
      blobReader,
      remoteBlobs,
    ),
    inboxReader,
    inboxWriter: new InboxWriter(ledger, directory),
    liveFeed: new LiveFeed(
      db,
      authenticator,
      directory,
      subjects,
      new Cursors(db, sealer),
      feed,
      remoteFeed,
    ),
    accessLog: new AccessLog(db, readLog),
    transfers: new Transfers(
      dirname(host.accountDbLocation),
      new Exporter(db, host.blobStorage, inboxReader),
      new Importer(db, ledger, loose, cliqueWriter, host, settings),
    ),
    operator: new Operator(db, ledger, host.accounts, directory),
    background: {
      readLog,
      eraser,
      courier: new Courier(db, host, directory, hosts, remoteCliques),
      sweeper: new Sweeper(db, ledger, eraser, cliqueWriter, loose, host, settings),
    },
  }
}
