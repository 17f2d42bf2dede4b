import { isNamed } from '../../errors.js'
import type { Database, Reader, Writer } from '../sql/database.js'
import { ALL_ENCRYPTED, selectMeta } from '../sql/meta.js'
import { DECLARATIONS, TABLES, type TablesThat } from '../sql/schema.js'
import { KEY_ID_LENGTH, ENCRYPTED } from './account-key.js'
import { damaged } from './cipher.js'
import { Vault } from './vault.js'

// Decrypts what statements read, so that no feature has to know whether a store is encrypted.

/** A table with a column that holds what people wrote. */
export type ContentTable = TablesThat<'encrypt', { column: string }>

export const CONTENT_TABLES = DECLARATIONS.flatMap(([table, { encrypt }]) =>
  'column' in encrypt ? (table as ContentTable) : [],
)

export interface Store extends Database {
  readonly vault: Vault
}

type Row = Record<string, unknown>

/** Names a row. Its ciphertext opens nowhere else. */
export function placeOf(table: ContentTable, row: object, rest: object = row): string {
  let place: string = table
  for (const column of TABLES[table].key)
    place += ` ${(row as Row)[column] ?? (rest as Row)[column]}`
  return place
}

/** Marks a statement that reads this table's content. Its rows or its arguments must have the row's owner and key. */
export function reading<S extends { content?: string }>(table: ContentTable, statement: S): S {
  return { ...statement, content: table }
}

/** Whether something plain can only have been put there behind Pear's back. */
export async function isAllEncrypted(
  db: Reader,
  vault: Vault,
  kind: keyof typeof ALL_ENCRYPTED,
): Promise<boolean> {
  return (
    vault.fingerprint !== '' &&
    (await db.first(selectMeta, { name: ALL_ENCRYPTED[kind] })) !== undefined
  )
}

/** With `isSalvage`, content that cannot be opened is read as null, so that the rest of its row can be used. */
export function withVault(db: Database, vault: Vault, { isSalvage = false } = {}): Store {
  async function openAll(
    reader: Reader,
    table: ContentTable,
    rows: Row[],
    args: Row,
  ): Promise<void> {
    const { column, holds } = TABLES[table].encrypt
    let plain: Row | undefined
    for (const row of rows) {
      const text = row[column] as string | null
      if (text?.[0] === ENCRYPTED && (holds !== 'text' || isEncryptedName(text))) {
        const found = vault.keyNamed(
          reader,
          (row.owner ?? args.owner) as string,
          text.slice(1, 1 + KEY_ID_LENGTH),
        )
        row[column] = (found instanceof Promise ? await found : found).decrypt(
          placeOf(table, row, args),
          text,
        )
      } else if (holds === 'jsonObject' && text !== null && text[0] !== '{' && row.cid !== '')
        throw damaged(placeOf(table, row, args))
      else if (text) plain = row
    }
    // Asked of the same reader, since a snapshot from before the conversion rightly has plain rows.
    if (plain && vault.fingerprint && (await isAllEncrypted(reader, vault, 'values')))
      throw damaged(placeOf(table, plain, args))
  }
  const salvage: typeof openAll = async (reader, table, rows, args) => {
    for (const row of rows) {
      await openAll(reader, table, [row], args).catch((error) => {
        if (!isNamed(error, 'StoreDamaged') && !isNamed(error, 'PearUnavailable')) throw error
        row[TABLES[table].encrypt.column] = null
      })
    }
  }
  const open = isSalvage ? salvage : openAll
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

/** A release with store format 2 let a name start with any character. */
export function isEncryptedName(name: string): boolean {
  return name[0] === ENCRYPTED && /^[\w-]{8}[\w+/=]*$/.test(name.slice(1))
}
