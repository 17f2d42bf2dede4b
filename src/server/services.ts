import { dirname } from 'node:path'
import { FEATURES } from '../protocol/features.js'
import { Authenticator } from './access/callers/authenticator.js'
import { DirectSessions } from './access/callers/direct-sessions.js'
import { ServiceTokens } from './access/callers/service-tokens.js'
import { Stewardships } from './access/callers/stewardships.js'
import { Forwarder } from './access/forwarder.js'
import { LiveWaits } from './access/live-waits.js'
import { PrincipalResolver } from './access/principals.js'
import { RemoteMemberships } from './access/remote-memberships.js'
import { Subjects } from './access/subjects.js'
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
import { DocumentReader } from './features/documents/document-reader.js'
import { DocumentWriter } from './features/documents/document-writer.js'
import { AccessList } from './features/grants/access-list.js'
import { Blocks } from './features/grants/blocks.js'
import { GrantReader } from './features/grants/grant-reader.js'
import { GrantWriter } from './features/grants/grant-writer.js'
import { keepDenies } from './features/grants/kept-denies.js'
import { ReachList } from './features/grants/reach-list.js'
import { HomeAdmission } from './features/homes/home-admission.js'
import { HomeArrivals } from './features/homes/home-arrivals.js'
import { HomeCreator } from './features/homes/home-creator.js'
import { HomeDepartures } from './features/homes/home-departures.js'
import { HomePublisher } from './features/homes/home-publisher.js'
import { HomeReader } from './features/homes/home-reader.js'
import { readKeypair } from './features/homes/home-rows.js'
import { HomeWriter } from './features/homes/home-writer.js'
import { JoinedOwners } from './features/homes/joined-owners.js'
import { HookRunner, loadHooks } from './features/hooks/hook-runner.js'
import { CliqueNotices } from './features/inbox/clique-notices.js'
import { Courier } from './features/inbox/courier.js'
import { Deliveries } from './features/inbox/deliveries.js'
import { InboxReader } from './features/inbox/inbox-reader.js'
import { InboxWriter } from './features/inbox/inbox-writer.js'
import { queueNotices } from './features/inbox/outbox.js'
import { Indexer } from './features/indexes/indexer.js'
import { Presence } from './features/presence/presence.js'
import { Queries } from './features/queries/queries.js'
import { RemoteQueries } from './features/queries/remote-queries.js'
import { DeletedList } from './features/records/deleted-list.js'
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
import { LIMITS, readsPerAccount } from './limits.js'
import { VERSION } from './package.js'
import { Directory } from './peers/directory.js'
import { HostedHomes } from './peers/hosted-homes.js'
import { RemoteHosts } from './peers/remote-hosts.js'
import type { Settings } from './settings.js'
import type { Store } from './store/encryption/store.js'
import { readSecret } from './store/migrations.js'
import { Transactor } from './store/transactor.js'
import { CliquePurger } from './upkeep/clique-purger.js'
import { Eraser } from './upkeep/eraser.js'
import { HomeKeeper } from './upkeep/home-keeper.js'
import { OperatorHomes } from './upkeep/operator-homes.js'
import { Operator } from './upkeep/operator.js'
import { Sweeper } from './upkeep/sweeper.js'
import { Exporter } from './upkeep/transfer/exporter.js'
import { Importer } from './upkeep/transfer/importer.js'
import { Transfers } from './upkeep/transfer/transfers.js'
import { AccountLimiter } from './util/account-limiter.js'
import { Sealer } from './util/sealer.js'

export type Services = Awaited<ReturnType<typeof createServices>>

/** Wires the concepts together. Nothing that it returns exposes a table. */
export async function createServices(db: Store, host: Host, settings: Settings) {
  const sealer = new Sealer(await readSecret(db))
  const lexicons = await LexiconFolder.load(settings.lexiconDirectory)
  const hooks = new HookRunner(await loadHooks(settings), settings.hookSeconds, host.log)
  const homes = await HostedHomes.open(db, settings.homes !== 'off')
  host.outbound.homeKey = async (did) => (await homes.get(did)) && readKeypair(db, did)
  const directory = new Directory(host, homes)
  const stewardships = new Stewardships(db, directory, host.clock)
  const transactor: Transactor = new Transactor(
    db,
    [keepDenies, logAccessChanges, queueNotices, wakeFeeds, (ctx) => indexer.notice(ctx)],
    settings,
    hooks.tell,
    host.clock,
  )
  const indexer = new Indexer(transactor, host.log)
  const serviceTokens = new ServiceTokens(host, directory)
  const hosts = new RemoteHosts(host.outbound, directory)
  const directSessions = new DirectSessions(db, sealer, serviceTokens, hosts.features, host.clock)
  const authenticator = new Authenticator(
    host,
    serviceTokens,
    directSessions,
    homes,
    settings.allowLegacyCredentials,
  )

  const forwarder = new Forwarder(hosts)
  const waiters = new Waiters()
  const waits = new LiveWaits(db.signals, authenticator, waiters, forwarder)
  const limiter = new AccountLimiter(readsPerAccount(settings.databaseConnections))
  const inboxWriter = new InboxWriter(db, transactor, directory)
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

  const principals = new PrincipalResolver(
    db,
    directory,
    new RemoteMemberships(hosts, db.signals),
    host.clock,
  )
  const subjects = new Subjects(db, directory, stewardships)
  const readLog = new ReadLog(db, host.log, host.clock)
  const loose = new LooseObjects(db, host.blobStorage, transactor)
  const blobBytes = new BlobBytes(db, host.blobStorage)
  const uploadPolicy = new UploadPolicy(settings.blobTypes, hooks, blobBytes)
  const cliqueReader = new CliqueReader(
    db,
    directory,
    authenticator,
    stewardships,
    remoteCliques,
    waiters,
    limiter,
  )
  const cliqueWriter = new CliqueWriter(db, transactor, directory, forwarder)
  const cliquePurger = new CliquePurger(db, transactor, hooks)
  const grantWriter = new GrantWriter(db, transactor, cliqueReader)
  const blobWriter = new BlobWriter(
    db,
    transactor,
    loose,
    directory,
    principals,
    remoteBlobs,
    uploadPolicy,
    host,
  )
  const blobReader = new BlobReader(db, blobBytes, directory, principals, remoteBlobs, readLog)
  const inboxReader = new InboxReader(db, directory, principals, limiter)
  const feed = new Feed(db, subjects, principals, remoteFeed, readLog, limiter)
  const cursors = new Cursors(db, sealer, host.clock)
  const servedPulls = new ServedPulls(cursors, feed, limiter)
  const eraser = new Eraser(db, loose, host)
  const validator = new RecordValidator(host.prepareRecord, lexicons)
  const recordWriter = new RecordWriter(
    { db, transactor, principals, validator, blobs: blobWriter, hooks },
    directory,
    grantWriter,
    remoteWrites,
  )
  const admission = new HomeAdmission(host, hooks, settings)
  const publisher = new HomePublisher(db, transactor, directory, host)
  const homeWriter = new HomeWriter(db, transactor, directory, publisher)
  const joinedOwners = new JoinedOwners(db, admission, settings.maxHomes, host.clock)
  const homeKeeper = new HomeKeeper(
    db,
    transactor,
    directory,
    publisher,
    joinedOwners,
    eraser,
    host,
  )
  const { blobGraceSeconds, quotaBytes, writerBytes, homeBytes, homesPerFounder } = settings

  return {
    description: {
      did: host.serviceDid,
      origin: host.origin,
      plcUrl: host.plcUrl,
      version: VERSION,
      features: [...FEATURES],
      homes: settings.homes === 'off' || settings.homes === 'on' ? settings.homes : 'some',
      limits: {
        ...LIMITS,
        blobBytes: host.blobUploadLimit,
        blobTypes: uploadPolicy.types,
        blobGraceSeconds,
        quotaBytes,
        writerBytes,
        homeBytes,
        homesPerFounder,
      },
    },
    authenticator,
    directSessions,
    stewardships,
    directory,
    recordReader: new RecordReader(
      db,
      directory,
      subjects,
      principals,
      remoteRecords,
      readLog,
      limiter,
    ),
    recordWriter,
    versionReader: new VersionReader(db, directory, principals, forwarder, readLog, limiter),
    versionWriter: new VersionWriter(db, transactor, directory, recordWriter, forwarder),
    documentReader: new DocumentReader(
      db,
      directory,
      stewardships,
      principals,
      waits,
      readLog,
      limiter,
    ),
    documentWriter: new DocumentWriter(
      db,
      transactor,
      directory,
      principals,
      forwarder,
      hooks,
      readLog,
    ),
    presence: new Presence(
      db,
      directory,
      authenticator,
      stewardships,
      principals,
      waits,
      forwarder,
    ),
    queries: new Queries(db, subjects, principals, new RemoteQueries(hosts), readLog, limiter),
    repoSummary: new RepoSummary(db, transactor, host, limiter),
    grantReader: new GrantReader(db, principals),
    grantWriter,
    blocks: new Blocks(db, transactor),
    accessList: new AccessList(db, directory, principals, remoteCliques, limiter),
    reachList: new ReachList(db, principals, limiter),
    deletedList: new DeletedList(db, readLog, limiter, host.clock),
    cliqueReader,
    joinedCliques: new JoinedCliques(db, directory, stewardships, remoteCliques, limiter),
    cliqueNotices: new CliqueNotices(db, transactor, directory),
    cliqueWriter,
    invites: new Invites(
      db,
      transactor,
      directory,
      cliqueWriter,
      forwarder,
      inboxWriter.noteJoined,
    ),
    cliquePurger,
    blobReader,
    blobWriter,
    blobLinks: new BlobLinks(
      host.origin,
      sealer,
      authenticator,
      stewardships,
      directory,
      blobReader,
      remoteBlobs,
      host.clock,
    ),
    inboxReader,
    inboxWriter,
    waiters,
    liveFeed: new LiveFeed(db, authenticator, subjects, cursors, feed, waiters),
    pushes: new Pushes(
      db,
      directory,
      recordWriter,
      forwarder,
      remoteWrites,
      host.rateLimits ? settings.writePoints : Infinity,
    ),
    servedPulls,
    servedWatches: new ServedWatches(db, feed, servedPulls),
    accessLog: new AccessLog(db, readLog),
    transfers: new Transfers(
      dirname(host.accountDbLocation),
      new Exporter(db, blobBytes, inboxReader, readLog, limiter, host.clock),
      new Importer(db, transactor, loose, cliquePurger, uploadPolicy, hooks, host, settings),
      cliquePurger,
    ),
    homeReader: new HomeReader(db, directory, stewardships, limiter, host.clock),
    homeCreator: new HomeCreator(db, transactor, admission, host),
    homeWriter,
    homeDepartures: new HomeDepartures(db, homeWriter, host.origin),
    homeArrivals: new HomeArrivals(transactor, directory, admission, host),
    joinedOwners,
    operator: new Operator(db, transactor, directory),
    operatorHomes: new OperatorHomes(db, transactor, homeKeeper),
    background: {
      readLog,
      remoteWatches,
      indexer,
      eraser,
      courier: new Courier(
        db,
        host.log,
        new Deliveries(db, directory, hosts, remoteCliques, host.clock),
        host.clock,
      ),
      sweeper: new Sweeper(
        db,
        transactor,
        eraser,
        homeKeeper,
        cliquePurger,
        loose,
        indexer,
        host,
        settings,
      ),
    },
  }
}
