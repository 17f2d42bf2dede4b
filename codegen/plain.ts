// Generated from lexicons/. Do not edit.
export interface Defs {
'clique.getMembers#member': { $type?: 'network.habitat.clique.getMembers#member' } & {
did: string
/** Their best role. */
role: "reader" | "contributor" | "writer" | "manager" | (string & {})
/** True if they are in it only through a nested clique. */
inherited?: boolean
/** True for a steward of the home that owns the clique. They have the owner's powers, whatever their role. */
isSteward?: boolean
}
'clique.getMembers#nested': { $type?: 'network.habitat.clique.getMembers#nested' } & {
/** A clique id: clique:<owner did>/<key>. */
clique: string
/** The role of its members here. */
role: "reader" | "contributor" | "writer" | (string & {})
}
'clique.listCliques#clique': { $type?: 'network.habitat.clique.listCliques#clique' } & {
/** A clique id: clique:<owner did>/<key>. */
clique: string
name?: string
/** The owner counts, unless it is a home. */
memberCount: number
/** The caller's role. */
role?: "reader" | "contributor" | "writer" | "manager" | (string & {})
/** The collections in which contributors may create records for this clique. */
collections?: (string)[]
/** True if a home owns it, and the caller has a steward's powers there. */
isSteward?: boolean
}
'clique.listInvites#invite': { $type?: 'network.habitat.clique.listInvites#invite' } & {
id: string
/** The role that it gives. */
role: "reader" | "contributor" | "writer" | "manager" | (string & {})
/** How many have joined with it. */
uses: number
maxUses: number
expiresAt: string
createdBy: string
}
'document.describeDocument#editor': { $type?: 'network.habitat.document.describeDocument#editor' } & {
did: string
/** Their last update. */
at: string
}
'document.describeDocument#compaction': { $type?: 'network.habitat.document.describeDocument#compaction' } & {
/** For rewindDocument. */
id: number
by: string
at: string
/** Of its snapshot. */
bytes: number
}
'grantee#didGrantee': { $type?: 'network.habitat.grantee#didGrantee' } & {
did: string
/** When the grant ends. A record's owner gets it with includePermissions, and a write honours it. */
expiresAt?: string
}
'grantee#clique': { $type?: 'network.habitat.grantee#clique' } & {
/** A clique id: clique:<owner did>/<key>. */
clique: string
/** When the grant ends. A record's owner gets it with includePermissions, and a write honours it. */
expiresAt?: string
}
'grantee#anyone': { $type?: 'network.habitat.grantee#anyone' } & {
/** When the grant ends. A record's owner gets it with includePermissions, and a write honours it. */
expiresAt?: string
}
'home.defs#home': { $type?: 'network.habitat.home.defs#home' } & {
did: string
/** A label that only stewards see. */
name?: string
/** Where stewards have the owner's powers. Empty for a person's own home, which takes every collection. */
collections: (string)[]
stewards: (string)[]
/** Only an open home takes changes, and an arriving one only an import. */
status: "open" | "moving" | "arriving" | "deleted" | "takendown" | "left" | (string & {})
/** True for the caller's own home. */
isOwn?: boolean
/** The keys that stewards have added to its DID. */
rotationKeys?: (Defs['home.defs#rotationKey'])[]
/** For a home that is deleted or has left: when this host erases its data. */
erasesAt?: string
/** The host that it is moving to, or has left for. */
movedTo?: string
}
'home.defs#rotationKey': { $type?: 'network.habitat.home.defs#rotationKey' } & {
steward: string
/** A did:key. */
key: string
}
'inbox.listShares#share': { $type?: 'network.habitat.inbox.listShares#share' } & {
did: string
/** The collection. */
collection: string
muted: boolean
}
'operator.listHostedHomes#home': { $type?: 'network.habitat.operator.listHostedHomes#home' } & {
did: string
status: "open" | "moving" | "arriving" | "deleted" | "takendown" | "left" | (string & {})
/** True for a person's own home. */
isOwn: boolean
/** Who made it, or brought it here. */
founder: string
stewards: (string)[]
collections: (string)[]
bytes: number
createdAt: string
erasesAt?: string
movedTo?: string
}
'operator.listUsage#usage': { $type?: 'network.habitat.operator.listUsage#usage' } & {
did: string
bytes: number
records: number
/** The limit in force. */
quota?: number
/** Set if the account's DID now names this other host, so that its data here is left behind. */
movedTo?: string
}
'permissions.defs#permission': { $type?: 'network.habitat.permissions.defs#permission' } & {
/** A DID, a clique id, or anyone. */
grantee: string
/** The collection. */
collection: string
/** Empty for the whole collection. */
rkey: string
effect: "allow" | "deny"
/** When the entry stops counting. */
expiresAt?: string
/** What an allow lets the grantee do. */
role?: "reader" | "contributor" | "writer" | (string & {})
}
'permissions.listAccess#person': { $type?: 'network.habitat.permissions.listAccess#person' } & {
did: string
/** Absent if refused. */
role?: "reader" | "contributor" | "writer" | "manager" | (string & {})
/** Record and collection say where the deciding entry is. */
reason: "owner" | "steward" | "record" | "collection" | "blocked" | (string & {})
/** The entry that decides. */
decidedBy?: Defs['permissions.defs#permission']
/** For a record that exists: whether they may change or delete it. */
canChange?: boolean
/** When an expiry changes this, if nothing else does first. */
until?: string
/** Their role from then on. Absent if they then have none. */
nextRole?: "reader" | "contributor" | "writer" | "manager" | (string & {})
}
'permissions.listAccess#access': { $type?: 'network.habitat.permissions.listAccess#access' } & {
role: "reader" | "contributor" | "writer" | "manager" | (string & {})
/** The entry that decides. */
decidedBy: Defs['permissions.defs#permission']
/** When an expiry changes this, if nothing else does first. */
until?: string
/** Their role from then on. Absent if they then have none. */
nextRole?: "reader" | "contributor" | "writer" | "manager" | (string & {})
}
'permissions.listAccessLog#event': { $type?: 'network.habitat.permissions.listAccessLog#event' } & {
at: string
actor: string
action: "read" | "list" | "readBlob" | "allow" | "deny" | "removeAllow" | "removeDeny" | "addMember" | "removeMember" | "deleteClique" | "create" | "update" | "delete" | "uploadBlob" | "setRole" | "keepDeny" | "updateClique" | "createInvite" | "revokeInvite" | "readVersions" | "readDocument" | "editDocument" | "compactDocument" | "rewindDocument" | "configure" | "purgeVersions" | "addSteward" | "removeSteward" | "updateHome" | "deleteHome" | "restoreHome" | "setRotationKey" | "startMove" | "cancelMove" | "finishMove" | "exportRepo" | "importRepo" | "block" | "unblock" | (string & {})
/** The record, collection or clique. */
uri?: string
/** The grantee or member that was changed. */
subject?: string
/** The role that an entry, a member or an invite was given. */
role?: "reader" | "contributor" | "writer" | "manager" | (string & {})
}
'permissions.listAccessLog#clique': { $type?: 'network.habitat.permissions.listAccessLog#clique' } & {
clique: string
name?: string
isDeleted?: boolean
}
'permissions.listBlocked#block': { $type?: 'network.habitat.permissions.listBlocked#block' } & {
did: string
since: string
}
'permissions.listReach#reach': { $type?: 'network.habitat.permissions.listReach#reach' } & {
collection: string
/** Absent for the whole collection. */
rkey?: string
/** The clique that the deciding entry names. */
clique?: string
/** Absent if refused. */
role?: "reader" | "contributor" | "writer" | "manager" | (string & {})
/** The entry that decides. */
decidedBy?: Defs['permissions.defs#permission']
/** True if no record has this key now. */
isVacant?: boolean
/** When an expiry changes this, if nothing else does first. */
until?: string
/** Their role from then on. Absent if they then have none. */
nextRole?: "reader" | "contributor" | "writer" | "manager" | (string & {})
}
'permissions.listReach#membership': { $type?: 'network.habitat.permissions.listReach#membership' } & {
clique: string
/** For the caller's own. */
name?: string
/** For the caller's own. */
role?: "reader" | "contributor" | "writer" | "manager" | (string & {})
/** Where they may create records for it. */
collections?: (string)[]
}
'presence.listPresence#person': { $type?: 'network.habitat.presence.listPresence#person' } & {
/** Set by the host. */
did: string
session: string
/** Left out if it is as it was at the cursor. */
state?: string
}
'repo.applyWrites#create': { $type?: 'network.habitat.repo.applyWrites#create' } & {
/** The collection. */
collection: string
/** The value, in the atproto data model. */
record: Record<string, unknown>
/** The record key. A new TID if left out. */
rkey?: string
/** True insists on a known lexicon and false skips the check. Left out, known lexicons are checked. */
validate?: boolean
/** Readers to allow, in the same transaction. Existing grants stay. Someone other than the owner may name one clique, to create a record in it. */
grantees?: ((Defs['grantee#didGrantee'] & { $type: 'network.habitat.grantee#didGrantee' }) | (Defs['grantee#clique'] & { $type: 'network.habitat.grantee#clique' }) | (Defs['grantee#anyone'] & { $type: 'network.habitat.grantee#anyone' }))[]
/** Put the grantees, which must be DIDs, in a new clique and grant the record to it. */
createGranteesClique?: boolean
}
'repo.applyWrites#update': { $type?: 'network.habitat.repo.applyWrites#update' } & {
/** The collection. */
collection: string
/** The value, in the atproto data model. */
record: Record<string, unknown>
/** The record key. A new TID if left out. */
rkey?: string
/** True insists on a known lexicon and false skips the check. Left out, known lexicons are checked. */
validate?: boolean
/** Readers to allow, in the same transaction. Existing grants stay. Someone other than the owner may name one clique, to create a record in it. */
grantees?: ((Defs['grantee#didGrantee'] & { $type: 'network.habitat.grantee#didGrantee' }) | (Defs['grantee#clique'] & { $type: 'network.habitat.grantee#clique' }) | (Defs['grantee#anyone'] & { $type: 'network.habitat.grantee#anyone' }))[]
/** Write only if the record has this CID now. Null: only if there is no record. */
swapRecord?: string | null
}
'repo.applyWrites#delete': { $type?: 'network.habitat.repo.applyWrites#delete' } & {
/** The collection. */
collection: string
/** The record key. */
rkey: string
/** Write only if the record has this CID now. Null: only if there is no record. */
swapRecord?: string | null
}
'repo.applyWrites#patch': { $type?: 'network.habitat.repo.applyWrites#patch' } & {
/** The collection. */
collection: string
/** The record key. */
rkey: string
/** Write only if the record has this CID now. */
swapRecord?: string
patch: Defs['repo.defs#patch']
}
'repo.applyWrites#result': { $type?: 'network.habitat.repo.applyWrites#result' } & {
/** habitat://<did>/<collection>/<rkey> */
uri: string
/** Absent for a delete. */
cid?: string
/** Whether a lexicon was checked. */
validationStatus?: "valid" | "unknown" | (string & {})
/** The clique that createGranteesClique made. */
clique?: string
/** The result of a patch. Left out once the results pass about 4 MB. */
value?: Record<string, unknown>
}
'repo.countRecords#group': { $type?: 'network.habitat.repo.countRecords#group' } & {
count: number
sum?: number
}
'repo.defs#patch': { $type?: 'network.habitat.repo.defs#patch' } & {
/** A new value for each path. */
set?: Record<string, unknown>
/** Paths to delete. */
unset?: (string)[]
/** A whole number to add at each path. A missing field counts as 0. */
increment?: Record<string, unknown>
/** Items to add to the list at each path. A missing field counts as empty. */
append?: Record<string, unknown>
/** Items to take out of the list at each path, wherever they occur. */
remove?: Record<string, unknown>
}
'repo.describeRepo#collection': { $type?: 'network.habitat.repo.describeRepo#collection' } & {
nsid: string
recordCount: number
/** The last write or deletion of a record. */
lastTouched: string
/** Those who are allowed the whole collection, then up to 1,000 who are allowed some of its records. */
grantees: ((Defs['grantee#didGrantee'] & { $type: 'network.habitat.grantee#didGrantee' }) | (Defs['grantee#clique'] & { $type: 'network.habitat.grantee#clique' }) | (Defs['grantee#anyone'] & { $type: 'network.habitat.grantee#anyone' }))[]
/** As set by configureCollection. */
keepVersions?: number
indexes?: (string)[]
}
'repo.describeRepo#usage': { $type?: 'network.habitat.repo.describeRepo#usage' } & {
/** Records and blobs, unreferenced uploads included. */
bytes: number
/** Absent if there is no limit. */
quota?: number
/** The 1,000 other accounts that have stored the most. */
writers?: (Defs['repo.describeRepo#writer'])[]
/** The most bytes that one other account may store. */
writerLimit?: number
}
'repo.describeRepo#writer': { $type?: 'network.habitat.repo.describeRepo#writer' } & {
did: string
/** The records that they wrote last, and the blobs that they uploaded first. */
bytes: number
}
'repo.listDeleted#record': { $type?: 'network.habitat.repo.listDeleted#record' } & {
uri: string
deletedAt: string
deletedBy: string
/** Of its last value, for restoreVersion. Absent if that is no longer kept. */
cid?: string
value?: Record<string, unknown>
/** The clique that a restore with inClique returns it to. */
clique?: string
}
'repo.listRecords#record': { $type?: 'network.habitat.repo.listRecords#record' } & {
/** habitat://<did>/<collection>/<rkey> */
uri: string
cid: string
value: Record<string, unknown>
/** The time of the last write. */
updatedAt: string
/** The grantees that are allowed the record. Present if asked for. */
permissions?: ((Defs['grantee#didGrantee'] & { $type: 'network.habitat.grantee#didGrantee' }) | (Defs['grantee#clique'] & { $type: 'network.habitat.grantee#clique' }) | (Defs['grantee#anyone'] & { $type: 'network.habitat.grantee#anyone' }))[]
/** Who created the record. */
createdBy?: string
/** Who wrote it last. */
updatedBy?: string
/** When the owner's host first stored it. Of two records of one owner, the one stored later has the later time. */
receivedAt?: string
/** The clique that it was created in, if any. */
clique?: string
}
'repo.listVersions#version': { $type?: 'network.habitat.repo.listVersions#version' } & {
/** Absent for a deletion. */
cid?: string
value?: Record<string, unknown>
at: string
by: string
}
'server.describeServer#limits': { $type?: 'network.habitat.server.describeServer#limits' } & {
jsonBytes: number
recordDepth: number
blobBytes: number
blobGraceSeconds: number
granteesPerCall: number
subjectsPerCall: number
membersPerCall: number
membersPerClique: number
writesPerCall: number
recordsPerPage: number
pageBytes: number
waitersPerAccount: number
/** The default for an account. */
quotaBytes?: number
/** What one account may store in another's, if that is under a quarter of the quota. */
writerBytes?: number
nestingDepth?: number
nestingsPerAccount?: number
inheritedPerAccount?: number
invitesPerClique?: number
/** The only media types that blobs may have. Absent if there is no limit. */
blobTypes?: (string)[]
/** The default quota of a home. */
homeBytes?: number
homesPerFounder?: number
stewardsPerHome?: number
}
'sync.listChanges#change': { $type?: 'network.habitat.sync.listChanges#change' } & {
/** Put stores a record, remove drops one, and reset drops all of one owner. */
action: "put" | "remove" | "reset" | (string & {})
/** The owner. */
did: string
/** For put and remove. */
uri?: string
/** For put. */
cid?: string
/** For put. */
value?: Record<string, unknown>
/** Who created the record. */
createdBy?: string
/** Who wrote it last. */
updatedBy?: string
/** When the owner's host first stored it. Of two records of one owner, the one stored later has the later time. */
receivedAt?: string
/** The clique that it was created in, if any. */
clique?: string
/** Set if the record has changed together with others since the cursor. It numbers the last such change, and rises for one owner across collections. */
transaction?: number
}
'sync.listChangesTogether#feed': { $type?: 'network.habitat.sync.listChangesTogether#feed' } & {
/** The collection. */
collection: string
/** Owners, as DIDs or handles. Left out: the caller and everyone who shares with them, but for muted sharers. */
subjects?: (string)[]
/** Follow only the records that were created in these cliques. A host without the feature cliqueUnits ignores this. */
cliques?: (string)[]
/** The most changes in its page. By default 50. */
limit?: number
/** The cursor of the last answer. Left out: from the start. */
cursor?: string
/** Leave out what only the grantee anyone opens, as a call with no subjects does. */
namedOnly?: boolean
/** Owners on other hosts whom the caller would follow there. Those in excepted are left out, as if they shared nothing. */
except?: (string)[]
}
'sync.listChangesTogether#page': { $type?: 'network.habitat.sync.listChangesTogether#page' } & {
changes: (Defs['sync.listChanges#change'])[]
cursor: string
hasMore: boolean
/** Owners whose hosts gave no usable answer, or who share with a clique whose host gave none. */
unreachable?: (string)[]
/** Those of except who are on another host, and are among the subjects or else not muted. */
excepted?: (string)[]
/** Those of unreachable whose data is not on this host, for a caller of another host. */
absent?: (string)[]
/** Owners of whom the feed now has every transaction up to a number. */
seenThrough?: (Defs['sync.listChangesTogether#seen'])[]
}
'sync.listChangesTogether#seen': { $type?: 'network.habitat.sync.listChangesTogether#seen' } & {
did: string
transaction: number
}
'sync.pushWrites#write': { $type?: 'network.habitat.sync.pushWrites#write' } & {
/** Higher than that of the client's write before. */
n: number
/** Undelete takes back the caller's own deletion, from the record's versions. It needs the feature transactions. */
action: "create" | "put" | "patch" | "delete" | "undelete" | "transaction"
/** For all but transaction. */
collection?: string
/** For all but transaction. */
rkey?: string
/** For create and put. */
record?: Record<string, unknown>
/** For patch. */
patch?: Defs['repo.defs#patch']
/** Readers to allow, in the same transaction. Existing grants stay. Someone other than the owner may name one clique, to create a record in it. */
grantees?: ((Defs['grantee#didGrantee'] & { $type: 'network.habitat.grantee#didGrantee' }) | (Defs['grantee#clique'] & { $type: 'network.habitat.grantee#clique' }) | (Defs['grantee#anyone'] & { $type: 'network.habitat.grantee#anyone' }))[]
/** Write only if the value has this fingerprint now. Empty: only if there is no record. */
seen?: string
/** For patch: seen covers only what is at the patch's paths. It needs the feature transactions. */
seenPaths?: boolean
/** For transaction, which needs the feature transactions. All of them are applied, in order, or none is. */
writes?: (Defs['sync.pushWrites#part'])[]
}
'sync.pushWrites#resent': { $type?: 'network.habitat.sync.pushWrites#resent' } & {
/** The last number that was sent before. */
through: number
/** How long ago the first of these writes was first sent. */
agoMs: number
}
'sync.pushWrites#refusal': { $type?: 'network.habitat.sync.pushWrites#refusal' } & {
n: number
/** As the single write would be refused, or OutcomeUnknown. */
error: string
message: string
}
'sync.pushWrites#part': { $type?: 'network.habitat.sync.pushWrites#part' } & {
action: "create" | "put" | "patch" | "delete"
/** The collection. */
collection: string
/** The record key. */
rkey: string
/** For create and put. */
record?: Record<string, unknown>
/** For patch. */
patch?: Defs['repo.defs#patch']
/** Readers to allow, in the same transaction. Existing grants stay. Someone other than the owner may name one clique, to create a record in it. */
grantees?: ((Defs['grantee#didGrantee'] & { $type: 'network.habitat.grantee#didGrantee' }) | (Defs['grantee#clique'] & { $type: 'network.habitat.grantee#clique' }) | (Defs['grantee#anyone'] & { $type: 'network.habitat.grantee#anyone' }))[]
/** Write only if the value has this fingerprint now. Empty: only if there is no record. */
seen?: string
/** For patch: seen covers only what is at the patch's paths. It needs the feature transactions. */
seenPaths?: boolean
}
'sync.socket#authenticate': { $type?: 'network.habitat.sync.socket#authenticate' } & {
/** From server.createSession or server.exchangeTokens. */
session: string
}
'sync.socket#call': { $type?: 'network.habitat.sync.socket#call' } & {
/** Chosen by the client, and unlike that of any call that is open. */
id: number
method: string
/** The parameters, encoded as in a URL. */
query?: string
input?: Record<string, unknown>
/** Takes the place of the parameter waitMs, and can be longer. */
waitMs?: number
}
'sync.socket#cancel': { $type?: 'network.habitat.sync.socket#cancel' } & {
/** The call's. */
id: number
}
'sync.socket#ready': { $type?: 'network.habitat.sync.socket#ready' } & {

}
'sync.socket#result': { $type?: 'network.habitat.sync.socket#result' } & {
/** The call's. */
id: number
output?: Record<string, unknown>
}
'sync.socket#failure': { $type?: 'network.habitat.sync.socket#failure' } & {
/** The call's. */
id: number
status: number
error: string
message: string
retryAfterSeconds?: number
}
'sync.socket#heartbeat': { $type?: 'network.habitat.sync.socket#heartbeat' } & {

}
}

export interface Methods {
'clique.acceptInvite': {
params: void
input: {
/** The secret. Keep it out of the path and the query of a URL. */
invite: string
}
output: {
/** A clique id: clique:<owner did>/<key>. */
clique: string
name?: string
/** The role that it gives. */
role: "reader" | "contributor" | "writer" | "manager" | (string & {})
/** The collections in which contributors may create records for this clique. */
collections?: (string)[]
}
}
'clique.addMembers': {
params: void
input: {
clique: Defs['grantee#clique']
/** DIDs. The owner may also name their other cliques. */
members: (string)[]
/** If left out, a new member is a reader and a present one keeps their role. A clique is at most a writer. */
role?: "reader" | "contributor" | "writer" | "manager"
}
output: void
}
'clique.createClique': {
params: void
input: {
/** DIDs. The owner may also name their other cliques. */
members?: (string)[]
/** A label that members can see. */
name?: string
/** The collections in which contributors may create records for this clique. */
collections?: (string)[]
/** The end of the new id, as 24 digits and small letters that start with a TID. It needs the feature cliqueUnits. By default the host makes one up. */
key?: string
/** A home of which the caller is a steward. By default the caller. */
repo?: string
}
output: {
/** A clique id: clique:<owner did>/<key>. */
clique: string
}
}
'clique.createInvite': {
params: void
input: {
clique: Defs['grantee#clique']
/** Reader if left out. Only the owner invites managers. */
role?: "reader" | "contributor" | "writer" | "manager"
/** Seconds. Seven days if left out. */
expiresIn?: number
/** One if left out. */
maxUses?: number
}
output: {
/** The secret. Keep it out of the path and the query of a URL. */
invite: string
/** Names it in listInvites and revokeInvite. */
id: string
expiresAt: string
}
}
'clique.deleteClique': {
params: void
input: {
clique: Defs['grantee#clique']
/** Also delete the records that were created in it. Those that were only shared with it stay. It needs the feature cliqueUnits. */
records?: boolean
}
output: void
}
'clique.describeInvite': {
params: void
input: {
/** The secret. Keep it out of the path and the query of a URL. */
invite: string
}
output: {
/** A clique id: clique:<owner did>/<key>. */
clique: string
name?: string
/** The role that it gives. */
role: "reader" | "contributor" | "writer" | "manager" | (string & {})
/** The collections in which contributors may create records for this clique. */
collections?: (string)[]
}
}
'clique.getMembers': {
params: {
/** A clique id: clique:<owner did>/<key>. */
clique: string
/** The most items in one page. */
limit?: number
/** The cursor of the page before. */
cursor?: string
/** Answer only if the clique is granted in, or open for, one of these collections. A host sends it for an app that is confined to them. */
collections?: (string)[]
/** The revision of the last answer. */
revision?: string
/** While the clique is at that revision, wait up to this long for a change. */
waitMs?: number
}
input: void
output: {
members: (string)[]
/** Absent on the last page. */
cursor?: string
/** One for each of members, in the same order. */
roles?: (Defs['clique.getMembers#member'])[]
name?: string
/** The collections in which contributors may create records for this clique. */
collections?: (string)[]
/** The cliques that are members. Only the owner gets this. */
nested?: (Defs['clique.getMembers#nested'])[]
/** Changes whenever the clique does. */
revision?: string
/** True if a home owns it, and the caller has a steward's powers there. */
isSteward?: boolean
}
}
'clique.isMember': {
params: {
/** A clique id: clique:<owner did>/<key>. */
clique: string
did: string
/** More accounts to look up in the same call. */
others?: (string)[]
/** Answer only if the clique is granted in, or open for, one of these collections. A host sends it for an app that is confined to them. */
collections?: (string)[]
}
input: void
output: {
found: boolean
/** Those of others that are members. */
othersFound?: (string)[]
/** The role of did, if found. */
role?: "reader" | "contributor" | "writer" | "manager" | (string & {})
/** One for each of othersFound, in the same order. */
othersRoles?: ("reader" | "contributor" | "writer" | "manager" | (string & {}))[]
}
}
'clique.leaveClique': {
params: void
input: {
clique: Defs['grantee#clique']
}
output: void
}
'clique.listCliques': {
params: {
/** The most items in one page. */
limit?: number
/** The cursor of the page before. */
cursor?: string
/** List only cliques that are granted in, or open for, one of these collections. A host sends it for an app that is confined to them. */
collections?: (string)[]
/** Only this owner's cliques. The owner must be on this host. */
repo?: string
}
input: void
output: {
cliques: (Defs['clique.listCliques#clique'])[]
/** Absent on the last page. */
cursor?: string
/** Owners whose hosts gave no usable answer. */
unreachable?: (string)[]
}
}
'clique.listInvites': {
params: {
/** A clique id: clique:<owner did>/<key>. */
clique: string
}
input: void
output: {
invites: (Defs['clique.listInvites#invite'])[]
}
}
'clique.removeMembers': {
params: void
input: {
clique: Defs['grantee#clique']
/** DIDs. The owner may also name their other cliques. */
members: (string)[]
}
output: {
/** Those who stay, because they are also in a nested clique. */
stillMembers?: (string)[]
}
}
'clique.revokeInvite': {
params: void
input: {
clique: Defs['grantee#clique']
id: string
}
output: void
}
'clique.updateClique': {
params: void
input: {
clique: Defs['grantee#clique']
/** Empty for no name. */
name?: string
/** The collections in which contributors may create records for this clique. */
collections?: (string)[]
}
output: void
}
'document.appendUpdates': {
params: void
input: {
/** The owner's DID or handle. */
repo: string
/** The collection. */
collection: string
/** The record key. */
rkey: string
/** Each is up to 700,000 bytes, in base64. The host does not look inside. */
updates: (string)[]
/** That of the record which the updates were made for. If another record has its key by now, they are refused with RecordNotFound. */
receivedAt?: string
}
output: {
/** Begin the next call of this kind no sooner than this many milliseconds after this one began, to stay within the rate limits. */
restMs: number
}
}
'document.compactDocument': {
params: void
input: {
/** The owner's DID or handle. */
repo: string
/** The collection. */
collection: string
/** The record key. */
rkey: string
/** From listUpdates. */
cursor: string
/** One update that holds all of those. Up to 700,000 bytes, in base64. */
snapshot: string
}
output: void
}
'document.describeDocument': {
params: {
/** The owner's DID or handle. */
repo: string
/** The collection. */
collection: string
/** The record key. */
rkey: string
}
input: void
output: {
/** Of the snapshot and the updates after it, as they count toward the quota. 0 if the record has no document. */
bytes: number
/** Of what compactions have replaced. */
keptBytes: number
/** The authors of the last 2,000 updates that are stored, the latest first. */
editors: (Defs['document.describeDocument#editor'])[]
/** Those that can be undone, the latest first. Of one day's, only the last is kept. */
compactions: (Defs['document.describeDocument#compaction'])[]
}
}
'document.listUpdates': {
params: {
/** The owner's DID or handle. */
repo: string
/** The collection. */
collection: string
/** The record key. */
rkey: string
/** The cursor of the last answer. Left out: from the start. */
cursor?: string
/** If nothing has changed, wait up to this long for a change. */
waitMs?: number
}
input: void
output: {
/** In base64, oldest first. */
updates: (string)[]
cursor: string
hasMore: boolean
/** The page starts the document anew. What was read before may no longer be part of it. */
isFromStart?: boolean
/** The first update is a snapshot, which stands for all before it. */
hasSnapshot?: boolean
/** How many updates the document has after its snapshot. */
tail: number
/** Whether the caller's role lets them append. */
canWrite?: boolean
/** Begin the next call of this kind no sooner than this many milliseconds after this one began, to stay within the rate limits. */
restMs: number
}
}
'document.rewindDocument': {
params: void
input: {
/** The owner's DID or handle. */
repo: string
/** The collection. */
collection: string
/** The record key. */
rkey: string
/** The id of a compaction, from describeDocument. */
before: number
}
output: void
}
'home.cancelMove': {
params: void
input: {
/** The home. */
home: string
}
output: void
}
'home.createHome': {
params: void
input: {
/** A label that only stewards see. */
name?: string
/** At least one, unless own is set. */
collections?: (string)[]
/** Make the caller's own home, or return it if they have one. It takes write in some collection. */
own?: boolean
/** Any text that is the same for each try of one creation, so that a retry returns the same home. */
key?: string
}
output: Defs['home.defs#home']
}
'home.deleteHome': {
params: void
input: {
/** The home. */
home: string
}
output: Defs['home.defs#home']
}
'home.finishMove': {
params: void
input: {
/** The home. */
home: string
/** From startMove. It shows that nothing has changed since. */
ticket: string
/** From receiveHome. */
signingKey: string
/** From receiveHome. */
hostKeys: (string)[]
/** From receiveHome. */
receipt: string
}
output: Defs['home.defs#home']
}
'home.getHome': {
params: {
/** The home. */
home: string
}
input: void
output: Defs['home.defs#home']
}
'home.listHomes': {
params: void
input: void
output: {
/** The homes on this host of which the caller is a steward. */
homes: (Defs['home.defs#home'])[]
/** The caller's own home, if they have one. It may have moved to another host. */
own?: string
/** The owners that setJoined has stored. */
joined: (string)[]
/** The sharers that setJoined has muted. Absent if there are none. */
muted?: (string)[]
}
}
'home.receiveHome': {
params: void
input: {
/** From startMove. Or a service token that one of the DID's rotation keys has signed, with the home as iss, this method as lxm, and as aud this host's origin, a space and the caller's DID. */
ticket: string
/** A label that only stewards see. */
name?: string
/** As the home has them. */
collections?: (string)[]
/** By default the caller alone, who is one in any case. */
stewards?: (string)[]
/** As the home has them. */
rotationKeys?: (Defs['home.defs#rotationKey'])[]
/** It is the caller's own home. That takes share in every collection. */
own?: boolean
}
output: {
did: string
/** What the DID must name as its atproto key. */
signingKey: string
/** The rotation keys that the DID must list first. */
hostKeys: (string)[]
/** For finishMove. It binds these keys to the ticket. */
receipt: string
}
}
'home.restoreHome': {
params: void
input: {
/** The home. */
home: string
}
output: Defs['home.defs#home']
}
'home.setJoined': {
params: void
input: {
add?: (string)[]
remove?: (string)[]
/** For a client to leave out of its lists and feeds. */
mute?: (string)[]
unmute?: (string)[]
}
output: {
/** As listHomes now gives it. */
joined: (string)[]
/** As listHomes now gives it. */
muted?: (string)[]
}
}
'home.setRotationKey': {
params: void
input: {
/** The home. */
home: string
/** A did:key, in place of the caller's last. Left out: remove theirs. */
key?: string
}
output: Defs['home.defs#home']
}
'home.setStewards': {
params: void
input: {
/** The home. */
home: string
stewards: (string)[]
}
output: Defs['home.defs#home']
}
'home.startMove': {
params: void
input: {
/** The home. */
home: string
/** The origin of the new host. */
to: string
}
output: {
/** For receiveHome. A secret. */
ticket: string
home: Defs['home.defs#home']
}
}
'home.updateHome': {
params: void
input: {
/** The home. */
home: string
/** A label that only stewards see. */
name?: string
/** A home has at most 100. */
addCollections?: (string)[]
}
output: Defs['home.defs#home']
}
'inbox.listShares': {
params: {
/** Only this collection. */
collection?: string
/** The most items in one page. */
limit?: number
/** The cursor of the page before. */
cursor?: string
}
input: void
output: {
shares: (Defs['inbox.listShares#share'])[]
/** Absent on the last page. */
cursor?: string
}
}
'inbox.setMuted': {
params: void
input: {
did: string
muted: boolean
}
output: void
}
'operator.eraseHome': {
params: void
input: {
/** The home. */
home: string
}
output: void
}
'operator.listHostedHomes': {
params: {
/** Only this one. */
home?: string
/** Only those of this steward. */
steward?: string
/** The most items in one page. */
limit?: number
/** The cursor of the page before. */
cursor?: string
}
input: void
output: {
homes: (Defs['operator.listHostedHomes#home'])[]
/** Absent on the last page. */
cursor?: string
}
}
'operator.listUsage': {
params: {
/** Only this account. */
did?: string
/** The most items in one page. */
limit?: number
/** The cursor of the page before. */
cursor?: string
}
input: void
output: {
accounts: (Defs['operator.listUsage#usage'])[]
/** Absent on the last page. */
cursor?: string
}
}
'operator.setBlobTakedown': {
params: void
input: {
/** The owner. */
did: string
cid: string
/** False restores. */
applied: boolean
}
output: void
}
'operator.setHomeTakedown': {
params: void
input: {
/** The home. */
home: string
/** False lifts the takedown. */
applied: boolean
}
output: void
}
'operator.setQuota': {
params: void
input: {
did: string
/** Bytes. Left out: the default of the host. */
quota?: number
}
output: void
}
'operator.setRecordTakedown': {
params: void
input: {
/** habitat://<did>/<collection>/<rkey> */
uri: string
/** False restores. */
applied: boolean
}
output: void
}
'permissions.addPermission': {
params: void
input: {
/** Give this or grantee. */
grantees?: ((Defs['grantee#didGrantee'] & { $type: 'network.habitat.grantee#didGrantee' }) | (Defs['grantee#clique'] & { $type: 'network.habitat.grantee#clique' }) | (Defs['grantee#anyone'] & { $type: 'network.habitat.grantee#anyone' }))[]
/** One grantee, as {did} or {clique}; $type may be left out. */
grantee?: Record<string, unknown>
/** The collection. */
collection: string
/** One record. Left out or empty: the whole collection. */
rkey?: string
/** Allow if left out. */
effect?: "allow" | "deny"
/** When the entries stop counting. */
expiresAt?: string
/** For an allow. Reader if left out. */
role?: "reader" | "contributor" | "writer"
/** A home of which the caller is a steward. By default the caller. */
repo?: string
}
output: void
}
'permissions.checkPermission': {
params: {
/** The reader. */
did: string
/** The collection. */
collection: string
/** The record key. */
rkey: string
/** A home of which the caller is a steward. By default the caller. */
repo?: string
}
input: void
output: {
allowed: boolean
/** Absent for the owner, and when no entry matches. */
decidedBy?: Defs['permissions.defs#permission']
/** Present if allowed. The owner is a manager. */
role?: "reader" | "contributor" | "writer" | "manager" | (string & {})
/** True if the account is blocked. */
blocked?: boolean
}
}
'permissions.listAccess': {
params: {
/** The collection. */
collection: string
/** Left out: the whole collection, but for records whose own entries say otherwise. */
rkey?: string
/** The most items in one page. */
limit?: number
/** The cursor of the page before. */
cursor?: string
/** A home of which the caller is a steward. By default the caller. */
repo?: string
}
input: void
output: {
/** Those who have access. */
people: (Defs['permissions.listAccess#person'])[]
/** Those whom an entry names, alone or in a clique, and who have none. */
refused: (Defs['permissions.listAccess#person'])[]
/** What any other signed-in account has. Absent if nothing. */
anyone?: Defs['permissions.listAccess#access']
/** Absent on the last page. A page before that may be short, or empty. */
cursor?: string
/** Cliques whose hosts could not be asked. Their members may have more than is listed. */
unreachable?: (string)[]
}
}
'permissions.listAccessLog': {
params: {
/** Only this collection. */
collection?: string
/** The most items in one page. */
limit?: number
/** The cursor of the page before. */
cursor?: string
/** A home of which the caller is a steward. By default the caller. */
repo?: string
/** Only events by this account, or about it. It needs the feature people. */
did?: string
/** Only events about this record or clique. It needs the feature people. */
uri?: string
}
input: void
output: {
events: (Defs['permissions.listAccessLog#event'])[]
/** Absent on the last page. With did or uri, a page before that may be short, or empty. */
cursor?: string
/** The names of the caller's cliques that these events mention, deleted ones too. */
cliques?: (Defs['permissions.listAccessLog#clique'])[]
}
}
'permissions.listBlocked': {
params: {
/** The most items in one page. */
limit?: number
/** The cursor of the page before. */
cursor?: string
/** A home of which the caller is a steward. By default the caller. */
repo?: string
}
input: void
output: {
blocked: (Defs['permissions.listBlocked#block'])[]
/** Absent on the last page. */
cursor?: string
}
}
'permissions.listPermissions': {
params: {
/** Only this collection. */
collection?: string
/** With collection: only entries on this record. */
rkey?: string
/** With collection: only entries on the collection itself. */
wholeCollection?: boolean
/** The most items in one page. */
limit?: number
/** The cursor of the page before. */
cursor?: string
/** A home of which the caller is a steward. By default the caller. */
repo?: string
/** Only entries for this DID, this clique or anyone. It goes with no other filter, and needs the feature people. */
grantee?: string
}
input: void
output: {
permissions: (Defs['permissions.defs#permission'])[]
/** Absent on the last page. */
cursor?: string
}
}
'permissions.listReach': {
params: {
/** The account. */
did: string
/** The most items in one page. */
limit?: number
/** The cursor of the page before. */
cursor?: string
/** A home of which the caller is a steward. By default the caller. */
repo?: string
}
input: void
output: {
/** Whole collections, empty ones too, and records whose own entries decide. */
reach: (Defs['permissions.listReach#reach'])[]
/** Where a deny decides. A record here is an exception to its collection. */
refused: (Defs['permissions.listReach#reach'])[]
/** The caller's cliques that they are in, and other people's that the caller shares with. For someone who is blocked, the caller's cliques that they would be in again. */
cliques: (Defs['permissions.listReach#membership'])[]
/** Set if no entry decides for them: they reach everything, or nothing. */
standing?: "owner" | "steward" | "blocked" | (string & {})
/** Absent on the last page. A page before that may be short, or empty. */
cursor?: string
/** Cliques whose hosts could not be asked. Their members may have more than is listed. */
unreachable?: (string)[]
}
}
'permissions.removePermission': {
params: void
input: {
/** Give this or grantee. */
grantees?: ((Defs['grantee#didGrantee'] & { $type: 'network.habitat.grantee#didGrantee' }) | (Defs['grantee#clique'] & { $type: 'network.habitat.grantee#clique' }) | (Defs['grantee#anyone'] & { $type: 'network.habitat.grantee#anyone' }))[]
/** One grantee, as {did} or {clique}; $type may be left out. */
grantee?: Record<string, unknown>
/** The collection. */
collection: string
/** One record. Left out or empty: the whole collection. */
rkey?: string
/** Deny lifts a deny instead. */
effect?: "allow" | "deny"
/** A home of which the caller is a steward. By default the caller. */
repo?: string
/** Remove just the entry that is named: leave no deny, and no other entry goes. It needs the feature people. */
only?: boolean
}
output: void
}
'permissions.setBlocked': {
params: void
input: {
did: string
blocked: boolean
/** A home of which the caller is a steward. By default the caller. */
repo?: string
}
output: void
}
'presence.listPresence': {
params: {
/** A clique, for its members. Or a record's URI, for those who may read it other than as anyone. */
room: string
/** The cursor of the last answer. */
cursor?: string
/** If nothing has changed, wait up to this long for a change. */
waitMs?: number
}
input: void
output: {
/** All who are there, the caller too. */
people: (Defs['presence.listPresence#person'])[]
cursor: string
/** Begin the next call of this kind no sooner than this many milliseconds after this one began, to stay within the rate limits. */
restMs: number
}
}
'presence.setPresence': {
params: void
input: {
/** A clique, for its members. Or a record's URI, for those who may read it other than as anyone. */
room: string
/** Chosen by the client, to tell an account's tabs and devices apart. Letters and digits. */
session: string
/** What the others get, as JSON text by convention. Left out: leave. */
state?: string
}
output: {
/** Begin the next call of this kind no sooner than this many milliseconds after this one began, to stay within the rate limits. */
restMs: number
}
}
'repo.applyWrites': {
params: void
input: {
/** The owner's DID or handle. */
repo: string
writes: ((Defs['repo.applyWrites#create'] & { $type: 'network.habitat.repo.applyWrites#create' }) | (Defs['repo.applyWrites#update'] & { $type: 'network.habitat.repo.applyWrites#update' }) | (Defs['repo.applyWrites#delete'] & { $type: 'network.habitat.repo.applyWrites#delete' }) | (Defs['repo.applyWrites#patch'] & { $type: 'network.habitat.repo.applyWrites#patch' }))[]
}
output: {
/** One for each write, in order. */
results: (Defs['repo.applyWrites#result'])[]
}
}
'repo.configureCollection': {
params: void
input: {
/** The collection. */
collection: string
/** How many earlier versions of each record to keep. 0 keeps no new ones. */
keepVersions?: number
/** Paths to index, in place of those before. Any index also serves search, and * serves only that. JSON such as [["done"],["-name","text"]] indexes one whole sort. */
indexes?: (string)[]
/** A home of which the caller is a steward. By default the caller. */
repo?: string
}
output: {
keepVersions: number
indexes: (string)[]
/** Whether an index is still being built. */
isBuilding: boolean
}
}
'repo.countRecords': {
params: void
input: {
/** The collection. */
collection: string
/** Owners, as DIDs or handles. Left out: the caller and everyone who shares with them, but for muted sharers. */
subjects?: (string)[]
/** For each path, a value that it must equal, or an object of operators: ne, in, gt, gte, lt, lte, has, exists. With the feature finding, $clique, $createdBy and $receivedAt are paths too. */
where?: Record<string, unknown>
/** For each path, text to compare its strings without case and accents, or time to compare them as instants. It needs the feature finding. */
compare?: Record<string, unknown>
/** Words that must all be in the strings of a record, whatever their case or accents. With the feature finding, one that ends in * is a prefix. */
search?: string
/** A path whose integers to add up. */
sum?: string
/** A path by whose values to count. */
groupBy?: string
/** Leave out what only the grantee anyone opens, as a call with no subjects does. */
namedOnly?: boolean
}
output: {
count: number
sum?: number
/** The largest first. */
groups?: (Defs['repo.countRecords#group'])[]
/** Owners whose hosts gave no usable answer, or who share with a clique whose host gave none. */
unreachable?: (string)[]
}
}
'repo.createRecord': {
params: void
input: {
/** The owner's DID or handle. */
repo: string
/** The collection. */
collection: string
/** The value, in the atproto data model. */
record: Record<string, unknown>
/** The record key. A new TID if left out. */
rkey?: string
/** True insists on a known lexicon and false skips the check. Left out, known lexicons are checked. */
validate?: boolean
/** Readers to allow, in the same transaction. Existing grants stay. Someone other than the owner may name one clique, to create a record in it. */
grantees?: ((Defs['grantee#didGrantee'] & { $type: 'network.habitat.grantee#didGrantee' }) | (Defs['grantee#clique'] & { $type: 'network.habitat.grantee#clique' }) | (Defs['grantee#anyone'] & { $type: 'network.habitat.grantee#anyone' }))[]
/** Put the grantees, which must be DIDs, in a new clique and grant the record to it. */
createGranteesClique?: boolean
}
output: {
/** habitat://<did>/<collection>/<rkey> */
uri: string
cid: string
/** Whether a lexicon was checked. */
validationStatus?: "valid" | "unknown" | (string & {})
/** The clique that createGranteesClique made. */
clique?: string
}
}
'repo.deleteRecord': {
params: void
input: {
/** The owner's DID or handle. */
repo: string
/** The collection. */
collection: string
/** The record key. */
rkey: string
/** Write only if the record has this CID now. Null: only if there is no record. */
swapRecord?: string | null
}
output: void
}
'repo.describeRepo': {
params: {
/** A home of which the caller is a steward. By default the caller. */
repo?: string
}
input: void
output: {
handle: string
did: string
didDoc: Record<string, unknown>
/** Whether the DID document claims the handle. */
handleIsCorrect: boolean
collections: (Defs['repo.describeRepo#collection'])[]
usage: Defs['repo.describeRepo#usage']
}
}
'repo.exportRepo': {
params: {
/** A home of which the caller is a steward. By default the caller. */
repo?: string
}
input: void
output: void
}
'repo.getBlob': {
params: {
/** The owner. */
did: string
/** The blob. */
cid: string
/** Count only references from these collections. A forwarding host passes on an app's scopes this way. */
collections?: (string)[]
}
input: void
output: void
}
'repo.getBlobUrl': {
params: {
/** The owner. */
did: string
/** The blob. */
cid: string
/** Count only references from these collections. A forwarding host passes on an app's scopes this way. */
collections?: (string)[]
/** Seconds until the link stops working. */
expiresIn?: number
}
input: void
output: {
url: string
expiresAt: string
}
}
'repo.getRecord': {
params: {
/** The owner's DID or handle. */
repo: string
/** The collection. */
collection: string
/** The record key. */
rkey: string
/** Also return who is allowed it. */
includePermissions?: boolean
/** Read the version of this time. For the owner and writers. */
asOf?: string
}
input: void
output: {
/** habitat://<did>/<collection>/<rkey> */
uri: string
cid: string
value: Record<string, unknown>
/** The grantees that are allowed the record. Present if asked for. */
permissions?: ((Defs['grantee#didGrantee'] & { $type: 'network.habitat.grantee#didGrantee' }) | (Defs['grantee#clique'] & { $type: 'network.habitat.grantee#clique' }) | (Defs['grantee#anyone'] & { $type: 'network.habitat.grantee#anyone' }))[]
/** Who created the record. */
createdBy?: string
/** Who wrote it last. */
updatedBy?: string
/** When the owner's host first stored it. Of two records of one owner, the one stored later has the later time. */
receivedAt?: string
/** The clique that it was created in, if any. */
clique?: string
/** The caller's role for it. The owner is a manager. */
role?: "reader" | "contributor" | "writer" | "manager" | (string & {})
}
}
'repo.importRepo': {
params: {
/** Do not bring back records that were deleted here after the export was made. */
keepDeleted?: boolean
/** A home of which the caller is a steward. By default the caller. */
repo?: string
}
input: void
output: {
records: number
blobs: number
permissions: number
cliques: number
/** How many things were removed here because the file's side had removed them. Absent if none. */
removed?: number
/** How many changes were set aside because both sides had changed the same thing. Absent if none. */
conflicts?: number
}
}
'repo.listDeleted': {
params: {
/** The collection. */
collection: string
/** The most items in one page. */
limit?: number
/** The cursor of the page before. */
cursor?: string
/** A home of which the caller is a steward. By default the caller. */
repo?: string
}
input: void
output: {
records: (Defs['repo.listDeleted#record'])[]
/** Absent on the last page. A page before that may be short, or empty. */
cursor?: string
}
}
'repo.listRecords': {
params: {
/** The collection. */
collection: string
/** Owners, as DIDs or handles. Left out: the caller and everyone who shares with them, but for muted sharers. */
subjects?: (string)[]
/** Also return who is allowed each record. */
includePermissions?: boolean
/** Keep only records written after this time. */
since?: string
/** List in the opposite order. */
reverse?: boolean
/** The most items in one page. */
limit?: number
/** The cursor of the page before. */
cursor?: string
/** Leave out what only the grantee anyone opens, as a call with no subjects does. */
namedOnly?: boolean
}
input: void
output: {
records: (Defs['repo.listRecords#record'])[]
/** Absent on the last page. */
cursor?: string
/** Owners whose hosts gave no usable answer, or who share with a clique whose host gave none. */
unreachable?: (string)[]
}
}
'repo.listVersions': {
params: {
/** The owner's DID or handle. */
repo: string
/** The collection. */
collection: string
/** The record key. */
rkey: string
/** The most items in one page. */
limit?: number
/** The cursor of the page before. */
cursor?: string
}
input: void
output: {
versions: (Defs['repo.listVersions#version'])[]
/** Absent on the last page. */
cursor?: string
}
}
'repo.patchRecord': {
params: void
input: {
/** The owner's DID or handle. */
repo: string
/** The collection. */
collection: string
/** The record key. */
rkey: string
/** Write only if the record has this CID now. */
swapRecord?: string
patch: Defs['repo.defs#patch']
}
output: {
/** habitat://<did>/<collection>/<rkey> */
uri: string
cid: string
/** The record after the patch. */
value: Record<string, unknown>
}
}
'repo.purgeVersions': {
params: void
input: {
/** The collection. */
collection: string
/** Left out: of every record in the collection. */
rkey?: string
/** A home of which the caller is a steward. By default the caller. */
repo?: string
}
output: void
}
'repo.putRecord': {
params: void
input: {
/** The owner's DID or handle. */
repo: string
/** The collection. */
collection: string
/** The value, in the atproto data model. */
record: Record<string, unknown>
/** The record key. A new TID if left out. */
rkey?: string
/** True insists on a known lexicon and false skips the check. Left out, known lexicons are checked. */
validate?: boolean
/** Readers to allow, in the same transaction. Existing grants stay, and on an existing record one who is allowed already is left as they are. */
grantees?: ((Defs['grantee#didGrantee'] & { $type: 'network.habitat.grantee#didGrantee' }) | (Defs['grantee#clique'] & { $type: 'network.habitat.grantee#clique' }) | (Defs['grantee#anyone'] & { $type: 'network.habitat.grantee#anyone' }))[]
/** Write only if the record has this CID now. Null: only if there is no record. */
swapRecord?: string | null
}
output: {
/** habitat://<did>/<collection>/<rkey> */
uri: string
cid: string
/** Whether a lexicon was checked. */
validationStatus?: "valid" | "unknown" | (string & {})
}
}
'repo.queryRecords': {
params: void
input: {
/** The collection. */
collection: string
/** Owners, as DIDs or handles. Left out: the caller and everyone who shares with them, but for muted sharers. */
subjects?: (string)[]
/** For each path, a value that it must equal, or an object of operators: ne, in, gt, gte, lt, lte, has, exists. With the feature finding, $clique, $createdBy and $receivedAt are paths too. */
where?: Record<string, unknown>
/** For each path, text to compare its strings without case and accents, or time to compare them as instants. It needs the feature finding. */
compare?: Record<string, unknown>
/** Words that must all be in the strings of a record, whatever their case or accents. With the feature finding, one that ends in * is a prefix. */
search?: string
/** A path, after a minus sign for descending order. Ties are in the order of listRecords. */
sort?: string
/** More paths, written as sort is, for the records that tie. It needs the feature finding. */
thenBy?: (string)[]
/** The most items in one page. */
limit?: number
/** The cursor of the page before. */
cursor?: string
/** Leave out what only the grantee anyone opens, as a call with no subjects does. */
namedOnly?: boolean
}
output: {
records: (Defs['repo.listRecords#record'])[]
/** Absent on the last page. */
cursor?: string
/** Owners whose hosts gave no usable answer, or who share with a clique whose host gave none. */
unreachable?: (string)[]
}
}
'repo.restoreVersion': {
params: void
input: {
/** The owner's DID or handle. */
repo: string
/** The collection. */
collection: string
/** The record key. */
rkey: string
cid: string
/** Also return a deleted record to the clique that it was in, if any. A writer there may ask for this. It needs the feature restoreInClique. */
inClique?: boolean
}
output: {
uri: string
cid: string
/** The clique that the record is now in, if any. */
clique?: string
}
}
'repo.uploadBlob': {
params: {
/** The owner whose records will reference it. The caller if left out. */
repo?: string
}
input: void
output: {
/** Put this in a record. */
blob: { $type: 'blob'; ref: { $link: string }; mimeType: string; size: number }
cid: string
}
}
'server.createSession': {
params: void
input: {

}
output: {
/** A secret. Keep it out of URLs and logs. */
session: string
/** Get another before this time is over. */
expiresInMs: number
/** Where the socket is. Give the session to no other. */
origin: string
}
}
'server.describeServer': {
params: void
input: void
output: {
/** The PDS's service DID. */
did: string
/** Pear's version. */
version: string
limits: Defs['server.describeServer#limits']
/** What this host can do. A release with store format 2 lists none. */
features?: ("privateScopes" | "lineage" | "watches" | "roles" | "patches" | "pushes" | "queries" | "history" | "restoreInClique" | "direct" | "homes" | "people" | (string & {}))[]
/** The address at which this host takes tokens for all of its accounts. */
origin?: string
/** The PLC directory that this host uses. */
plcUrl?: string
/** For whom this host makes homes: nobody, anyone, or people of some PDS hosts. */
homes?: "off" | "on" | "some" | (string & {})
}
}
'server.exchangeTokens': {
params: void
input: {
/** Service tokens of one account. Each has a marker as its lxm and the did:web of this host's origin as its aud, and serves once. */
tokens: (string)[]
}
output: {
/** A secret. Keep it out of URLs and logs. */
session: string
/** Get another before this time is over. */
expiresInMs: number
}
}
'sync.listChanges': {
params: {
/** The collection. */
collection: string
/** Owners, as DIDs or handles. Left out: the caller and everyone who shares with them, but for muted sharers. */
subjects?: (string)[]
/** Follow only the records that were created in these cliques. A host without the feature cliqueUnits ignores this. */
cliques?: (string)[]
/** The most items in one page. */
limit?: number
/** The cursor of the last answer. Left out: from the start. */
cursor?: string
/** If nothing has changed, wait up to this long for a change. */
waitMs?: number
/** Leave out what only the grantee anyone opens, as a call with no subjects does. */
namedOnly?: boolean
/** Owners on other hosts whom the caller would follow there. Those in excepted are left out, as if they shared nothing. */
except?: (string)[]
}
input: void
output: {
changes: (Defs['sync.listChanges#change'])[]
cursor: string
hasMore: boolean
/** Owners whose hosts gave no usable answer, or who share with a clique whose host gave none. */
unreachable?: (string)[]
/** Those of except who are on another host, and are among the subjects or else not muted. */
excepted?: (string)[]
/** Those of unreachable whose data is not on this host, for a caller of another host. */
absent?: (string)[]
}
}
'sync.listChangesTogether': {
params: void
input: {
feeds: (Defs['sync.listChangesTogether#feed'])[]
}
output: {
/** One for each feed, in order. */
pages: (Defs['sync.listChangesTogether#page'])[]
}
}
'sync.pushWrites': {
params: void
input: {
/** The owner's DID or handle. */
repo: string
/** Any text by which the caller tells its queues apart. */
client: string
/** From the first that has had no answer. */
writes: (Defs['sync.pushWrites#write'])[]
resent?: Defs['sync.pushWrites#resent']
}
output: {
/** Writes up to this number are applied or refused. Send the rest again. */
through: number
refused: (Defs['sync.pushWrites#refusal'])[]
}
}
}
