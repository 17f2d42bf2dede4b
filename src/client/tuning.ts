// The client's waits and batch sizes.

export const FIRST_BACKOFF_MS = 500
export const LONGEST_BACKOFF_MS = 8000
/** No budget lasts longer, whatever a host says. */
export const LONGEST_RETRY_AFTER_MS = 3_600_000
/** Plain requests serve meanwhile, so a socket that will not open is tried less often. */
export const LONGEST_RECONNECT_MS = 60_000

/** For the rest of an answer that has begun. */
export const BODY_MS = 60_000
export const PROBE_MS = 20_000
/** For a request that is not held. A connection can die without a word, as when a phone changes networks. */
export const ANSWER_MS = 30_000
/** For a first word from another host than the user's PDS, which can serve instead. */
export const DIRECT_TIMEOUT_MS = 5000
/** Heartbeats tell whether a socket works, so this only bounds a host that never answers. */
export const SOCKET_ANSWER_MS = 120_000
export const IDLE_SOCKET_MS = 5000
/** A host that lacked Pear, or a feature, is asked again after this long. */
export const RECHECK_MS = 60_000
/** How often a replica checks whom to follow, and asks again about an owner who is gone. */
export const REPLAN_MS = 240_000

/** Calls share one look at the user's homes for this long. */
export const DISCOVERY_REUSE_MS = 5000
/** After `homeHost` has refused to keep the owners whose cliques the user has joined. */
export const JOINED_AGAIN_MS = 900_000
/** Anyone at `homeHost` can add the user. So many such owners are followed, among so many pages of cliques. */
export const MOST_UNASKED_OWNERS = 50
export const MOST_PAGES_SEARCHED = 3

/** With no socket, a host's feeds each get a turn in about this time, if no turn is then too short. */
export const ROUND_MS = 4000
export const SHORTEST_TURN_MS = 1000
export const OUTAGE_REUSE_MS = 1000
export const SHORTEST_IDLE_POLL_MS = 1000
export const LIST_AGAIN_MS = 30_000
export const OLD_HOST_AGAIN_MS = 3000
/** On a socket, a list of cliques hears of changes to this many, and is read again at most so often. */
export const MOST_WATCHED_CLIQUES = 50
export const SHORTEST_RELIST_MS = 250
/** The members of the cliques that were followed last are kept for offline use, up to this many in all. */
export const MOST_KEPT_MEMBERS = 5000
export const BLOB_CACHE_BYTES = 100_000_000

/** For each owner's host, when the user's own PDS has no Pear to ask them. */
export const OWNER_TIMEOUT_MS = 4500
export const LIST_LIMIT = 500
export const CHANGES_LIMIT = 50
/** In a row, each promising more. */
export const MOST_EMPTY_PAGES = 20
/** How many owners a user of a Pear host follows on their own hosts. The user's host follows the rest. */
export const MOST_DIRECT_OWNERS = 50

/** A document's updates of this long go into the device's copy together. */
export const CACHE_AFTER_MS = 250
/** Another tab's edits are left to it for this long. */
export const OTHER_TAB_MS = 2000
/** Well within the time after which a host takes a session for gone. */
export const PRESENCE_AGAIN_MS = 10_000
/** No host can make a client rest for longer between live calls. */
export const LONGEST_REST_MS = 5000

/** A follower asks so often whether the leader still runs, and takes over unless it answers in time. */
export const ASK_LEADER_MS = 20_000
export const LEADER_ANSWER_MS = 10_000

/** While a call to the store takes longer than this, the replicas are not `live`. */
export const SLOW_STORE_MS = 5000
/** The same for a feed's wait for the other parts of a transaction. */
export const SLOW_READ_MS = 5000
/** While the store fails. */
export const SAVE_AGAIN_MS = 10_000

export const BATCH_WRITES = 500
export const BATCH_BYTES = 800_000
export const PUSH_TIMEOUT_MS = 60_000
export const UPLOAD_TIMEOUT_MS = 600_000
/** Far less than a host keeps a blob that nothing references. */
export const UPLOAD_REUSE_MS = 60_000
/** Someone who keeps typing in one record must still get to see what others do to it. */
export const LONGEST_UNSETTLED_MS = 2000
/** An account can seem to be gone for a moment while it moves. */
export const GONE_FOR_GOOD_MS = 60_000

/** Past this many changes at once, one sort is cheaper than finding each its place. */
export const FEW_CHANGES = 500
/** The queries of one replica whose results are kept up to date. */
export const KEPT_RESULTS = 100
/** Those that are kept while no record changes. */
export const MOST_RESULTS = 2000
/** Of reads for which a part of a transaction is held back. Then the feed reports a failure, and begins again. */
export const MOST_WHOLE_ROUNDS = 20
/** How often in a row a transaction waits for a feed that fails while others work. Then it shows without that feed's part. */
export const MOST_WHOLE_MISSES = 3
/** To list an owner through the user's own host before the owner's socket has brought something newer. */
export const MOST_TAKEOVER_TRIES = 5
/** In one `listChangesTogether`. */
export const MOST_FEEDS_TOGETHER = 25
