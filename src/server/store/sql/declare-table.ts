// What a table's declaration in schema.ts must say.

export interface Column<Value = unknown> {
  type: 'text' | 'bigint'
  isNullable?: boolean
  /** It holds nothing of anyone's choosing, so a rollback drops it without a word. */
  isBookkeeping?: boolean
  /** Never set; it carries the type. */
  value?: Value
}

export const text: Column<string> = { type: 'text' }
export const bigint: Column<number> = { type: 'bigint' }

export function nullable<Value>(column: Column<Value>): Column<Value | null> {
  return { ...column, isNullable: true }
}

export function bookkeeping<Value>(column: Column<Value>): Column<Value> {
  return { ...column, isBookkeeping: true }
}

/** Says why something is not done to a table. */
export interface Not {
  not: string
}

/** Where code of its own is called for, the type check fails in the file named until that is there. */
export interface Handling<Name extends string = string> {
  key: readonly Name[]
  /**
   * When an account is deleted: the rows that have its DID in the column `by`, a batch at a time.
   * `custom` calls for code in upkeep/eraser.ts.
   */
  erase: { by: Name; rowsPerStep?: number; isFirst?: true } | 'custom' | Not
  /** The sections of an export that hold it, from upkeep/transfer/export-pages.ts. */
  export: readonly [string, ...string[]] | Not
  /** Whether `db restore` keeps what narrowed access after the backup, in upkeep/backup/carry-over.ts. */
  restore: 'carriedOver' | Not
  /** Whether a restore to a format that lacks the table, or one of its columns, tells of the loss. */
  rollback: 'reported' | Not
  /**
   * The column that holds what people wrote, in a table that has an `owner`. `custom` names a step in
   * upkeep/encryption.ts. Both call for a line in upkeep/lost-key.ts.
   */
  encrypt: { column: Name; holds: 'jsonObject' | 'text' } | { custom: string } | Not
}

export interface Declaration extends Handling {
  columns: Record<string, Column>
}

export function table<
  Columns extends Record<string, Column>,
  const Given extends Handling<keyof Columns & string>,
>(declaration: { columns: Columns } & Given): Given {
  return declaration
}

export type RowOf<Columns> = {
  -readonly [Name in keyof Columns]: Columns[Name] extends Column<infer Value> ? Value : never
}
