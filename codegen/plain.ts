// Generated from lexicons/. Do not edit.
export interface Defs {
'clique.getMembers#member': { $type?: 'network.habitat.clique.getMembers#member' } & {
did: string
/** Their best role. */
role: "reader" | "contributor" | "writer" | "manager" | (string & {})
/** True if they are in it only through a nested clique. */
inherited?: boolean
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
/** The owner counts. */
memberCount: number
/** The caller's role. */
role?: "reader" | "contributor" | "writer" | "manager" | (string & {})
/** The collections in which contributors may create records for this clique. */
collections?: (string)[]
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
'inbox.listShares#share': { $type?: 'network.habitat.inbox.listShares#share' } & {
did: string
/** The collection. */
collection: string
muted: boolean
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
'permissions.listAccessLog#event': { $type?: 'network.habitat.permissions.listAccessLog#event' } & {
at: string
actor: string
action: "read" | "list" | "readBlob" | "allow" | "deny" | "removeAllow" | "removeDeny" | "addMember" | "removeMember" | "deleteClique" | "create" | "update" | "delete" | "uploadBlob" | "setRole" | "keepDeny" | "updateClique" | "createInvite" | "revokeInvite" | "readVersions" | "configure" | "purgeVersions" | (string & {})
/** The record, collection or clique. */
uri?: string
/** The grantee or member that was changed. */
subject?: string
/** The role that an entry, a member or an invite was given. */
role?: "reader" | "contributor" | "writer" | "manager" | (string & {})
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
/** The clique that it was created in, if any. */
clique?: string
}
'sync.pushWrites#write': { $type?: 'network.habitat.sync.pushWrites#write' } & {
/** Higher than that of the client's write before. */
n: number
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
}
input: void
output: {
allowed: boolean
/** Absent for the owner, and when no entry matches. */
decidedBy?: Defs['permissions.defs#permission']
/** Present if allowed. The owner is a manager. */
role?: "reader" | "contributor" | "writer" | "manager" | (string & {})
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
}
input: void
output: {
events: (Defs['permissions.listAccessLog#event'])[]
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
}
input: void
output: {
permissions: (Defs['permissions.defs#permission'])[]
/** Absent on the last page. */
cursor?: string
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
}
output: void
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
/** Paths to index, in place of those before. Any index also serves search, and * serves only that. */
indexes?: (string)[]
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
/** For each path, a value that it must equal, or an object of operators: ne, in, gt, gte, lt, lte, has, exists. */
where?: Record<string, unknown>
/** Words that must all be in the strings of a record, whatever their case or accents. */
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
params: void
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
params: void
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
/** For each path, a value that it must equal, or an object of operators: ne, in, gt, gte, lt, lte, has, exists. */
where?: Record<string, unknown>
/** Words that must all be in the strings of a record, whatever their case or accents. */
search?: string
/** A path, after a minus sign for descending order. Ties are in the order of listRecords. */
sort?: string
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
}
output: {
uri: string
cid: string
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
'server.describeServer': {
params: void
input: void
output: {
/** The PDS's service DID. */
did: string
/** Pear's version. */
version: string
limits: Defs['server.describeServer#limits']
/** What this host can do. The first release lists none. */
features?: ("privateScopes" | "lineage" | "watches" | "roles" | "patches" | "pushes" | "queries" | "history" | (string & {}))[]
/** The address at which this host takes tokens for all of its accounts. */
origin?: string
}
}
'sync.listChanges': {
params: {
/** The collection. */
collection: string
/** Owners, as DIDs or handles. Left out: the caller and everyone who shares with them, but for muted sharers. */
subjects?: (string)[]
/** The most items in one page. */
limit?: number
/** The cursor of the last answer. Left out: from the start. */
cursor?: string
/** If nothing has changed, wait up to this long for a change. */
waitMs?: number
/** Leave out what only the grantee anyone opens, as a call with no subjects does. */
namedOnly?: boolean
}
input: void
output: {
changes: (Defs['sync.listChanges#change'])[]
cursor: string
hasMore: boolean
/** Owners whose hosts gave no usable answer, or who share with a clique whose host gave none. */
unreachable?: (string)[]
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
