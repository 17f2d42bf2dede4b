import { dirname } from 'node:path'
import { FEATURES } from '../protocol/features.js'
import { Authenticator } from './access/callers/authenticator.js'
import { ServiceTokens } from './access/callers/service-tokens.js'
import { Forwarder } from './access/forwarder.js'
import { RemoteMemberships } from './access/remote-memberships.js'
import { Subjects } from './access/subjects.js'
import { Viewpoints } from './access/viewpoints.js'
import { Waiters } from './access/waiters.js'
import { AccessLog } from './features/audit/access-log.js'
import { logAccessChanges } from './features/audit/events.js'
import { ReadLog } from './features/audit/read-log.js'
import { BlobBytes } from './features/blobs/blob-bytes.js'
import { BlobLinks } from './features/blobs/blob-links.js'
import { BlobReader } from './features/blobs/blob-reader.js'
import { BlobWriter } from './features/blobs/blob-writer.js'
import { LooseObjects } from './features/blobs/loose-objects.js'
import { RemoteBlobs } from './features/blobs/remote-blobs.js'
import { UploadPolicy } from './features/blobs/upload-policy.js'
import { CliqueReader } from './features/cliques/clique-reader.js'
import { CliqueWriter } from './features/cliques/clique-writer.js'
import { Invites } from './features/cliques/invites.js'
import { JoinedCliques } from './features/cliques/joined-cliques.js'
import { RemoteCliques } from './features/cliques/remote-cliques.js'
import { GrantReader } from './features/grants/grant-reader.js'
import { GrantWriter } from './features/grants/grant-writer.js'
import { keepDenies } from './features/grants/kept-denies.js'
import { HookRunner, loadHooks } from './features/hooks/hook-runner.js'
import { CliqueNotices } from './features/inbox/clique-notices.js'
import { Courier } from './features/inbox/courier.js'
import { Deliveries } from './features/inbox/deliveries.js'
import { InboxReader } from './features/inbox/inbox-reader.js'
import { InboxWriter } from './features/inbox/inbox-writer.js'
import { queueNotices } from './features/inbox/outbox.js'
import { Indexer } from './features/indexes/indexer.js'
import { Queries } from './features/queries/queries.js'
import { RemoteQueries } from './features/queries/remote-queries.js'
import { LexiconFolder } from './features/records/lexicon-folder.js'
import { RecordReader } from './features/records/record-reader.js'
import { RecordValidator } from './features/records/record-validator.js'
import { RecordWriter } from './features/records/record-writer.js'
import { RemoteRecords } from './features/records/remote-records.js'
import { RemoteWrites } from './features/records/remote-writes.js'
import { RepoSummary } from './features/records/repo-summary.js'
import { VersionReader } from './features/records/version-reader.js'
import { VersionWriter } from './features/records/version-writer.js'
import { Cursors } from './features/sync/cursors.js'
import { Feed } from './features/sync/feed.js'
import { LiveFeed } from './features/sync/live-feed.js'
import { Pushes } from './features/sync/pushes.js'
import { RemoteChanges } from './features/sync/remote-changes.js'
import { RemoteFeed } from './features/sync/remote-feed.js'
import { RemoteWatches } from './features/sync/remote-watches.js'
import { ServedPulls } from './features/sync/served-pulls.js'
import { ServedWatches } from './features/sync/served-watches.js'
import { wakeFeeds } from './features/sync/wake-ups.js'
import type { Host } from './host/host.js'
import { LIMITS } from './limits.js'
import { VERSION } from './package.js'
import { Directory } from './peers/directory.js'
import { RemoteHosts } from './peers/remote-hosts.js'
import type { Settings } from './settings.js'
import type { Store } from './store/encryption/store.js'
import { Ledger } from './store/ledger.js'
import { readSecret } from './store/migrations.js'
import { CliquePurger } from './upkeep/clique-purger.js'
import { Eraser } from './upkeep/eraser.js'
import { Operator } from './upkeep/operator.js'
import { Sweeper } from './upkeep/sweeper.js'
import { Exporter } from './upkeep/transfer/exporter.js'
import { Importer } from './upkeep/transfer/importer.js'
import { Transfers } from './upkeep/transfer/transfers.js'
import { Sealer } from './util/sealer.js'

export type Services = Awaited<ReturnType<typeof createServices>>

/** Wires the concepts together. Nothing that it returns exposes a table. */
export async function createServices(db: Store, host: Host, settings: Settings) {
  const sealer = new Sealer(await readSecret(db))
  const lexicons = await LexiconFolder.load(settings.lexiconDirectory)
  const hooks = new HookRunner(await loadHooks(settings), settings.hookSeconds, host.log)
  const directory = new Directory(host)
  const ledger: Ledger = new Ledger(
    db,
    [keepDenies, logAccessChanges, queueNotices, wakeFeeds, (write) => indexer.notice(write)],
    settings,
    hooks.tell,
  )
  const indexer = new Indexer(ledger, host.log)
  const serviceTokens = new ServiceTokens(host, directory)
  const authenticator = new Authenticator(host, serviceTokens, settings.allowLegacyCredentials)

  const hosts = new RemoteHosts(host.outbound, directory)
  const forwarder = new Forwarder(hosts)
  const waiters = new Waiters()
  const inboxWriter = new InboxWriter(db, ledger, directory)
  const remoteWrites = new RemoteWrites(forwarder, inboxWriter.noteJoined)
  const remoteCliques = new RemoteCliques(hosts)
  const remoteRecords = new RemoteRecords(hosts)
  const remoteBlobs = new RemoteBlobs(
    hosts,
    forwarder,
    host.outbound.maxResponseBytes,
    host.blobUploadLimit,
  )
  const remoteWatches = new RemoteWatches(hosts)
  const remoteFeed = new RemoteFeed(hosts, new RemoteChanges(hosts), remoteWatches)

  const viewpoints = new Viewpoints(db, directory, new RemoteMemberships(hosts, db.signals))
  const subjects = new Subjects(db, host.accounts, directory)
  const readLog = new ReadLog(db, host.log)
  const loose = new LooseObjects(db, host.blobStorage, ledger)
  const blobBytes = new BlobBytes(db, host.blobStorage)
  const uploadPolicy = new UploadPolicy(settings.blobTypes, hooks, blobBytes)
  const cliqueReader = new CliqueReader(db, directory, authenticator, remoteCliques, waiters)
  const cliqueWriter = new CliqueWriter(db, ledger, directory, forwarder)
  const cliquePurger = new CliquePurger(db, ledger)
  const grantWriter = new GrantWriter(db, ledger, cliqueReader)
  const blobWriter = new BlobWriter(
    db,
    ledger,
    loose,
    directory,
    viewpoints,
    remoteBlobs,
    uploadPolicy,
    host,
  )
  const blobReader = new BlobReader(db, blobBytes, directory, viewpoints, remoteBlobs, readLog)
  const inboxReader = new InboxReader(db, directory, viewpoints)
  const feed = new Feed(db, subjects, viewpoints, remoteFeed, readLog)
  const cursors = new Cursors(db, sealer)
  const servedPulls = new ServedPulls(cursors, feed)
  const eraser = new Eraser(db, loose, host)
  const validator = new RecordValidator(host.prepareRecord, lexicons)
  const recordWriter = new RecordWriter(
    db,
    directory,
    ledger,
    viewpoints,
    validator,
    grantWriter,
    blobWriter,
    remoteWrites,
    hooks,
  )
  const { blobGraceSeconds, quotaBytes, writerBytes } = settings

  return {
    description: {
      did: host.serviceDid,
      origin: host.origin,
      version: VERSION,
      features: [...FEATURES],
      limits: {
        ...LIMITS,
        blobBytes: host.blobUploadLimit,
        blobTypes: uploadPolicy.types,
        blobGraceSeconds,
        quotaBytes,
        writerBytes,
      },
    },
    authenticator,
    directory,
    recordReader: new RecordReader(db, directory, subjects, viewpoints, remoteRecords, readLog),
    recordWriter,
    versionReader: new VersionReader(db, directory, viewpoints, forwarder, readLog),
    versionWriter: new VersionWriter(ledger, directory, recordWriter, forwarder),
    queries: new Queries(db, subjects, viewpoints, new RemoteQueries(hosts), readLog),
    repoSummary: new RepoSummary(db, ledger, host),
    grantReader: new GrantReader(db, viewpoints),
    grantWriter,
    cliqueReader,
    joinedCliques: new JoinedCliques(db, directory, remoteCliques),
    cliqueNotices: new CliqueNotices(db, ledger, directory),
    cliqueWriter,
    invites: new Invites(db, ledger, directory, cliqueWriter, forwarder, inboxWriter.noteJoined),
    cliquePurger,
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
    inboxWriter,
    waiters,
    liveFeed: new LiveFeed(db, authenticator, subjects, cursors, feed, waiters),
    pushes: new Pushes(db, directory, recordWriter, forwarder, remoteWrites),
    servedPulls,
    servedWatches: new ServedWatches(db, feed, servedPulls),
    accessLog: new AccessLog(db, readLog),
    transfers: new Transfers(
      dirname(host.accountDbLocation),
      new Exporter(db, blobBytes, inboxReader),
      new Importer(db, ledger, loose, cliquePurger, uploadPolicy, hooks, host, settings),
    ),
    operator: new Operator(db, ledger, host.accounts, directory),
    background: {
      readLog,
      remoteWatches,
      indexer,
      eraser,
      courier: new Courier(
        db,
        host.log,
        new Deliveries(db, host.accounts, directory, hosts, remoteCliques),
      ),
      sweeper: new Sweeper(db, ledger, eraser, cliquePurger, loose, indexer, host, settings),
    },
  }
}
