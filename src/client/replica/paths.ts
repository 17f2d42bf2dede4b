// Checks the paths and values in a patch or a query against a record's type. A path that the compiler knows only
// as a `string` passes, so computed keys and values of the types `Patch` and `Query` go on working.
import type { Patch } from '../../protocol/patch.js'
import type { Query } from '../../protocol/query.js'

/** What is at a path, or `never` if there is no such path. */
export type ValueAt<T, Path> = unknown extends T
  ? unknown
  : string extends Path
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

type Sort<T, Given, Extra> = Given extends `-${infer Path}`
  ? `-${Existing<T, Path> | Extract<Extra, Path>}`
  : Existing<T, Given> | Extract<Extra, Given>

/** The query `Q`, if it fits a `T`. `Extra` are sorts that are no paths of the value. */
export type QueryFor<T, Q extends Query, Extra extends string = never> = Q & {
  where?: {
    [Path in keyof Q['where']]: Path extends number
      ? unknown
      : Test<Q['where'][Path], ValueAt<T, Path>>
  }
  sort?: string extends Q['sort'] ? string : Sort<T, Q['sort'], Extra>
}

export type ReplicaQuery<T, Q extends Query> = QueryFor<T, Q, '$receivedAt'>
