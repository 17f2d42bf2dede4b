// Checks the paths and values in a patch or a query against a record's type. A path that the compiler knows only
// as a `string` passes, so computed keys and values of the types `Patch` and `Query` go on working.
import type { Patch } from '../../protocol/patch.js'
import type { Query, SystemPath } from '../../protocol/query.js'

/** What is at a path, or `never` if there is no such path. */
export type ValueAt<T, Path> = unknown extends T
  ? unknown
  : string extends Path
    ? unknown
    : Path extends `${string}\\.${string}`
      ? unknown
      : T extends readonly unknown[] | Uint8Array
        ? never
        : T extends object
          ? Path extends `${infer Key}.${infer Rest}`
            ? Key extends keyof T
              ? ValueAt<T[Key], Rest>
              : never
            : Path extends keyof T
              ? T[Path]
              : never
          : never

/** A value as an app may give it: with a `Date` for a string, a `Blob` for a blob, and any string for a known one. */
type Loose<V> = V extends string
  ? string | Date | URL
  : V extends number
    ? number
    : V extends boolean
      ? boolean
      : V extends { mimeType: string } | { multihash: unknown } | Uint8Array
        ? object
        : V extends readonly (infer Item)[]
          ? readonly Loose<Item>[]
          : V extends object
            ? { [K in keyof V as Exclude<K, '$type'>]: Loose<V[K]> }
            : V

/** What `Given` must be, to stand for a `V`. A string that is written out must be one that `V` allows. */
type Fitting<Given, V> = [V] extends [never]
  ? never
  : unknown extends Given | V
    ? unknown
    : Given extends string
      ? string extends Given
        ? Loose<V>
        : V
      : Loose<V> | undefined

type ItemsOf<V> = unknown extends V
  ? unknown
  : V extends readonly (infer Item)[]
    ? readonly Loose<Item>[]
    : never
type NumberAt<V> = unknown extends V ? unknown : V extends number ? number : never
type Existing<T, Path> = Path extends unknown
  ? [ValueAt<T, Path>] extends [never]
    ? never
    : Path
  : never

type Changes<T, Operation, Given> = Operation extends 'unset'
  ? readonly Existing<T, Given extends readonly (infer Path)[] ? Path : never>[]
  : {
      [Path in keyof Given]: Path extends number
        ? unknown
        : Operation extends 'set'
          ? Fitting<Given[Path], ValueAt<T, Path>>
          : Operation extends 'increment'
            ? NumberAt<ValueAt<T, Path>>
            : ItemsOf<ValueAt<T, Path>>
    }

/** The patch `P`, if it fits a `T`. */
export type PatchFor<T, P> = Patch extends P
  ? P
  : P & {
      [Operation in keyof P]: Operation extends keyof Patch
        ? Changes<T, Operation, NonNullable<P[Operation]>> | undefined
        : never
    }

/** One that is written out must fit. Any other could be anything that a query takes. */
type Operand<Given, V> = Given extends null | undefined ? Given : Fitting<Given, V>

type Test<Given, V> = [V] extends [never]
  ? never
  : Given extends Date
    ? Operand<Given, V>
    : Given extends object
      ? {
          [Operator in keyof Given]: Operator extends 'exists'
            ? unknown
            : Operator extends 'in'
              ? unknown extends V
                ? unknown
                : readonly (Loose<V> | null)[]
              : Operator extends 'has'
                ? Operand<
                    Given[Operator],
                    unknown extends V ? V : V extends readonly (infer Item)[] ? Item : never
                  >
                : Operand<Given[Operator], V>
        }
      : Operand<Given, V>

/** As `ValueAt`, with the paths that only a query has. */
type QueriedAt<T, Path> = Path extends SystemPath ? string : ValueAt<T, Path>

type SortPath<T, Given> = string extends Given
  ? string
  : Given extends `-${infer Path}`
    ? `-${Existing<T, Path> | Extract<SystemPath, Path>}`
    : Existing<T, Given> | Extract<SystemPath, Given>

type Sort<T, Given> = Given extends readonly (infer Path)[]
  ? readonly SortPath<T, Path>[]
  : SortPath<T, Given>

/** The query `Q`, if it fits a `T`. */
export type QueryFor<T, Q extends Query> = Q & {
  where?: {
    [Path in keyof Q['where']]: Path extends number
      ? unknown
      : Test<Q['where'][Path], QueriedAt<T, Path>>
  }
  sort?: Sort<T, Q['sort']>
  compare?: { [Path in keyof Q['compare']]: [QueriedAt<T, Path>] extends [never] ? never : unknown }
}

export interface ListQuery extends Query {
  /** The most records to give. */
  limit?: number
}
