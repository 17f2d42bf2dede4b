/** The secondary indexes that a statement names with `via`, each with a column that is never null. */
export const NAMED_INDEXES = {
  access_event_by_actor: 'owner',
  access_event_by_collection: 'owner',
  blob_ref_by_record: 'owner',
  clique_by_owner: 'owner',
  deletion_by_clique: 'owner',
  deletion_by_time: 'owner',
  entry_by_grantee: 'owner',
  entry_by_role: 'owner',
  history_by_key: 'owner',
  home_by_founder: 'founder',
  home_by_state: 'state',
  member_by_did: 'did',
  record_by_time: 'owner',
  share_by_grantee: 'owner',
  share_foreign: 'owner',
  share_foreign_by_clique: 'owner',
  steward_by_did: 'did',
  term_by_record: 'owner',
  version_by_hold: 'owner',
  write_client_by_writer: 'owner',
}

export type IndexName = keyof typeof NAMED_INDEXES
