import { sql } from 'kysely'
import type { FullText } from '../sql/dialect.js'

// The tokens are taken as they are, so no dictionary or locale of the server's has a say.
const VECTOR = "array_to_tsvector(string_to_array(tokens, ' '))"

export const TEXT_SEARCH: FullText = {
  schema: [
    `create table words (owner text collate "C" not null, field text collate "C" not null, rkey text collate "C" not null,
      part bigint not null, tokens text collate "C" not null, primary key (owner, field, rkey, part))`,
    // Each search reads all of the pending list.
    `create index word_search on words using gin (${VECTOR}) with (gin_pending_list_limit = 256)`,
    // GIN needs the bitmap scans that Pear's connections turn off.
    `create function words_with(token text, most bigint) returns setof words
      language plpgsql stable set enable_bitmapscan = on
      as 'begin return query select * from words where ${VECTOR.replaceAll("'", "''")} @@ cast(token as tsquery) limit most; end'`,
  ],
  rowsWith: (token, limit) => sql`words_with(${token}, ${limit})`,
  holds: (tokens, token) => sql`strpos(${tokens}, ${token}) > 0`,
}
