import type { LexMap } from '@atproto/lex-data'
import type { Role } from './roles.js'

/** A generated type with its branded strings as plain ones, and record values as any object. */
export type Plain<T> = T extends string
  ? `${T}` extends infer Text
    ? Text extends `network.habitat.${string}` | 'allow' | 'deny' | Role
      ? Text
      : string
    : never
  : T extends (infer Item)[]
    ? Plain<Item>[]
    : LexMap extends T
      ? string extends keyof T
        ? Record<string, unknown>
        : { [K in keyof T]: Plain<T[K]> }
      : T extends object
        ? { [K in keyof T]: Plain<T[K]> }
        : T
