import type { Dialect } from './sql/dialect.js'
import type { IndexName } from './sql/indexes.js'

const int = 'bigint not null'

function index({ ddl }: Dialect, name: IndexName, columns: string): string {
  const conditions = ddl.indexConditions(name)
  return `create index ${name} on ${columns} ${conditions.length > 0 ? `where ${conditions.join(' and ')}` : ''}`
}

export function pushesSchema(dialect: Dialect): string[] {
  const text = `${dialect.ddl.text} not null`
  return [
    `create table write_client (owner ${text}, id ${text}, did ${text}, last_number ${int},
      at ${int}, refused ${text}, primary key (owner, id))`,
    index(dialect, 'write_client_by_writer', 'write_client (owner, did, at)'),
  ]
}

export function queriesSchema({ ddl }: Dialect): string[] {
  const text = `${ddl.text} not null`
  return [
    `alter table collection add column config text not null default ''`,
    `alter table collection add column traced_seq ${int} default 0`,
    'update collection set traced_seq = pruned_seq',
    `alter table member add column since ${int} default ${Date.now() * 1000}`,
    `create table term (owner ${text}, field ${text}, term ${text}, rkey ${text}, primary key (owner, field, term, rkey)) ${ddl.clustered}`,
    `create index term_by_record on term (owner, field, rkey, term) where ${["field < 'a'", ...ddl.indexConditions('term_by_record')].join(' and ')}`,
    `create table version (owner ${text}, collection ${text}, rkey ${text}, at ${int}, until ${int}, seq ${int}, cid ${text}, size ${int},
      created_by ${text}, updated_by ${text}, taken_down ${int}, stamp ${text}, json ${text}, primary key (owner, collection, rkey, at))`,
    ...ddl.plannerHints('version'),
  ]
}

export function encryptionSchema(): string[] {
  return [
    "alter table account add column data_key text not null default ''",
    "alter table blob add column seal text not null default ''",
  ]
}

export function fullTextSchema({ fullText }: Dialect): string[] {
  return [
    ...fullText.schema,
    "delete from term where field >= 'w'",
    // In JSON the last of two equal keys counts, so the next sweep builds each index again.
    `update collection set config = substr(config, 1, length(config) - 1) || ',"ready":[],"builtUntil":""}' where config <> ''`,
  ]
}

/** A list then finds in the index all that the rule asks of an entry. */
export function expiryInGranteeIndex(dialect: Dialect): string[] {
  return [
    'drop index entry_by_grantee',
    index(
      dialect,
      'entry_by_grantee',
      'entry (grantee, owner, collection, effect, rkey, expires_at)',
    ),
  ]
}
