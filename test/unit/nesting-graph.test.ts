import { expect, test } from 'vitest'
import { NestingGraph } from '../../src/server/features/cliques/nesting-graph.js'
import { LIMITS } from '../../src/server/limits.js'

/** In `a>b`, the clique b is nested in a. */
function edge(text) {
  const [clique, inner_clique] = text.split('>')
  return { clique, inner_clique }
}

function graphOf(edges) {
  const graph = new NestingGraph()
  for (const text of edges) graph.add(edge(text))
  return graph
}

const DEPTH = LIMITS.nestingDepth
const chain = (length, name = 'c') =>
  Array.from({ length }, (_, i) => `${name}${i}>${name}${i + 1}`)
const star = (length) => Array.from({ length }, (_, i) => `hub>s${i}`)
const shortcut = graphOf(['top>low', 'top>mid', 'mid>low', 'other>apart'])

test('a reach has each clique after those inside it, also past a shortcut', () => {
  expect(shortcut.reachOf('low')).toEqual(['low', 'mid', 'top'])
})

test('a clique that is nested nowhere reaches only itself', () => {
  expect(shortcut.reachOf('alone')).toEqual(['alone'])
})

test('a clique and all within it are named once, each after those around it', () => {
  expect(graphOf(['a>b', 'a>c', 'b>d', 'c>d']).within('a')).toEqual(['a', 'b', 'c', 'd'])
})

test.for([
  { name: 'a clique in itself', edges: [], added: 'a>a', problem: 'cycle' },
  { name: 'a cycle through others', edges: ['a>b', 'b>c'], added: 'c>a', problem: 'cycle' },
  { name: 'a level too many below', edges: chain(DEPTH), added: `c${DEPTH}>x`, problem: 'deep' },
  { name: 'a level too many above', edges: chain(DEPTH), added: 'x>c0', problem: 'deep' },
  {
    name: 'a join of two chains that is too deep',
    edges: [...chain(DEPTH - 1), 'x>y'],
    added: 'y>c0',
    problem: 'deep',
  },
  {
    name: 'a nesting too many',
    edges: star(LIMITS.nestingsPerAccount),
    added: 'a>b',
    problem: 'times',
  },
])('$name is refused', ({ edges, added, problem }) => {
  expect(graphOf(edges).problemWith(edge(added))).toContain(problem)
})

test.for([
  { name: 'a second path to a clique', edges: ['a>b', 'b>c'], added: 'a>c' },
  { name: 'the deepest level', edges: chain(DEPTH - 1), added: 'x>c0' },
  { name: 'the last nesting', edges: star(LIMITS.nestingsPerAccount - 1), added: 'a>b' },
])('$name is allowed', ({ edges, added }) => {
  expect(graphOf(edges).problemWith(edge(added))).toBeUndefined()
})
