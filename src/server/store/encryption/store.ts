import type { Database, Reader, Writer } from '../sql/database.js'
import { TABLES } from '../sql/tables.js'
import { KEY_ID_LENGTH, SEALED } from './account-key.js'
import { damaged } from './cipher.js'
import { Vault } from './vault.js'

// Decrypts what statements read, so that no feature has to know whether a store is encrypted.

/** The column of each table that holds what people wrote. */
export const CONTENT = { record: 'json', version: 'json', clique: 'name' } as const

export type ContentTable = keyof typeof CONTENT

export interface Store extends Database {
  readonly vault: Vault
}

type Row = Record<string, unknown>

/** Names a row. Its ciphertext opens nowhere else. */
export function placeOf(table: ContentTable, row: object, rest: object = row): string {
  let place: string = table
  for (const column of TABLES[table]) place += ` ${(row as Row)[column] ?? (rest as Row)[column]}`
  return place
}

/** Marks a statement that reads this table's content. Its rows or its arguments must have the row's owner and key. */
export function reading<S extends { content?: string }>(table: ContentTable, statement: S): S {
  return { ...statement, content: table }
}

export function withVault(db: Database, vault: Vault): Store {
  async function open(reader: Reader, table: ContentTable, rows: Row[], args: Row): Promise<void> {
    const column = CONTENT[table]
    for (const row of rows) {
      const text = row[column] as string | null
      if (text?.[0] === SEALED && (table !== 'clique' || isSealedName(text))) {
        const found = vault.keyNamed(
          reader,
          (row.owner ?? args.owner) as string,
          text.slice(1, 1 + KEY_ID_LENGTH),
        )
        row[column] = (found instanceof Promise ? await found : found).open(
          placeOf(table, row, args),
          text,
        )
      } else if (table !== 'clique' && text !== null && text[0] !== '{' && row.cid !== '')
        throw damaged(placeOf(table, row, args))
    }
  }
  function opened<R>(
    reader: Reader,
    table: string | undefined,
    found: Promise<R[]>,
    args: object,
  ): Promise<R[]> {
    return table
      ? found.then((rows) =>
          open(reader, table as ContentTable, rows as Row[], args as Row).then(() => rows),
        )
      : found
  }
  const opening = (reader: Reader): Reader => ({
    all: (statement, args) => opened(reader, statement.content, reader.all(statement, args), args),
    first(statement, args) {
      const table = statement.content as ContentTable | undefined
      const found = reader.first(statement, args)
      return table
        ? found.then((row) => row && open(reader, table, [row as Row], args as Row).then(() => row))
        : found
    },
  })
  const finding =
    (tx: Writer): Writer['find'] =>
    (lookup, key) =>
      opened(tx, lookup.content, tx.find(lookup, key), key)
  return {
    ...opening(db),
    vault,
    dialect: db.dialect,
    signals: db.signals,
    snapshot: (read) => db.snapshot((tx) => read(opening(tx))),
    write: (change, options) =>
      db.write((tx) => change({ ...tx, ...opening(tx), find: finding(tx) }), options),
    findDamage: () => db.findDamage(),
    needsScrub: () => db.needsScrub(),
    scrub: (atAnySize) => db.scrub(atAnySize),
    close: () => db.close(),
  }
}

/** The first release let a name start with any character. */
export function isSealedName(name: string): boolean {
  return name[0] === SEALED && /^[\w-]{8}[\w+/=]*$/.test(name.slice(1))
}
