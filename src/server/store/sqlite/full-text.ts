import { sql } from 'kysely'
import type { FullText } from '../sql/dialect.js'

/** A deletion only marks its tokens, since FTS5's `secure-delete` costs milliseconds for each common word. This drops them. */
export const DROP_DELETED_TOKENS = "insert into word_search (word_search) values ('optimize')"

export const FTS5: FullText = {
  schema: [
    // A rewrite of the file may renumber rows that have no such key.
    `create table words (id integer primary key, owner text not null, field text not null, rkey text not null,
      part bigint not null, tokens text not null, unique (owner, field, rkey, part))`,
    `create virtual table word_search using fts5 (tokens, content = words, content_rowid = id,
      detail = none, columnsize = 0, tokenize = "ascii tokenchars '-_'")`,
    // A write merges a fixed number of pages at a time, on the event loop.
    "insert into word_search (word_search, rank) values ('pgsz', 500)",
    `create trigger words_added after insert on words begin
      insert into word_search (rowid, tokens) values (new.id, new.tokens); end`,
    `create trigger words_deleted after delete on words begin
      insert into word_search (word_search, rowid, tokens) values ('delete', old.id, old.tokens); end`,
  ],
  rowsWith: (token, limit) =>
    sql`(select words.* from word_search('"' || ${token} || '"') cross join words on words.id = word_search.rowid limit ${limit})`,
  holds: (tokens, token) => sql`instr(${tokens}, ${token}) > 0`,
}
