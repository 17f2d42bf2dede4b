import { LIMITS } from '../../limits.js'
import type { Reader } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, matches, statement } from '../../store/sql/statement.js'

export type Nesting = Schema['nesting']
type Edge = Pick<Nesting, 'clique' | 'inner_clique'>

export const selectNestings = statement((p: Slots<{ owner: string }>, db) =>
  db
    .selectFrom('nesting')
    .selectAll()
    .where(matches(p, 'owner'))
    .orderBy('clique')
    .orderBy('inner_clique'),
)

/** Which of one owner's cliques are members of which. */
export class NestingGraph {
  readonly #inner = new Map<string, string[]>()
  readonly #outer = new Map<string, string[]>()
  #size = 0

  static async of(tx: Reader, owner: string): Promise<NestingGraph> {
    const graph = new NestingGraph()
    for (const edge of await tx.all(selectNestings, { owner })) graph.add(edge)
    return graph
  }

  add({ clique, inner_clique }: Edge): void {
    if (!this.#inner.get(clique)?.push(inner_clique)) this.#inner.set(clique, [inner_clique])
    if (!this.#outer.get(inner_clique)?.push(clique)) this.#outer.set(inner_clique, [clique])
    this.#size++
  }

  inside(clique: string): string[] {
    return this.#inner.get(clique) ?? []
  }

  around(clique: string): string[] {
    return this.#outer.get(clique) ?? []
  }

  /** Every clique that is nested, or has one nested in it. */
  get cliques(): string[] {
    return [...new Set([...this.#inner.keys(), ...this.#outer.keys()])]
  }

  /** The cliques, and every one that their members are in because of them. Each comes after those inside it. */
  reachOf(...cliques: string[]): string[] {
    return lastOfEach(levels(cliques, this.#outer))
  }

  /** The cliques, and all that are nested in them at any depth. Each comes after those around it. */
  within(...cliques: string[]): string[] {
    return lastOfEach(levels(cliques, this.#inner))
  }

  /** Why this edge cannot be added, if it cannot. */
  problemWith({ clique, inner_clique }: Edge): string | undefined {
    const above = levels([clique], this.#outer)
    if (above.flat().includes(inner_clique))
      return 'A clique cannot be nested in itself, even through others: that is a cycle'
    if (above.length + levels([inner_clique], this.#inner).length - 1 > LIMITS.nestingDepth)
      return `Cliques nest at most ${LIMITS.nestingDepth} deep`
    if (this.#size >= LIMITS.nestingsPerAccount)
      return `An account can nest cliques at most ${LIMITS.nestingsPerAccount} times`
    return undefined
  }
}

/** `start`, then its neighbours, then theirs. The count of levels follows the longest path. */
function levels(start: string[], neighbours: Map<string, string[]>): string[][] {
  const found: string[][] = []
  for (let level = start; level.length > 0;) {
    found.push(level)
    level = [...new Set(level.flatMap((clique) => neighbours.get(clique) ?? []))]
  }
  return found
}

/** A clique can be on several levels. Keeping its last puts it after all that lead to it. */
function lastOfEach(found: string[][]): string[] {
  return [...new Set(found.flat().reverse())].reverse()
}
