// Finds the guards that no longer fit the source or the tests. It runs no test.
import { readFileSync } from 'node:fs'
import { parseAst } from 'vitest/node'
import { mutationOf } from './guards.mjs'
import { applyMutation } from './plugin.mjs'
import { selectionOf } from './tests.mjs'

const REQUIRED = ['name', 'file', 'text', 'test', 'title']
const FIELDS = [...REQUIRED, 'off', 'row', 'needsPostgres']

/** One line for each fault, which starts with the guard's name. */
export function faultsOf(guards) {
  const checkName = (guard) => {
    if (guards.find(({ name }) => name === guard.name) !== guard)
      throw new Error('Another guard has this name')
  }
  return guards.flatMap((guard) =>
    [checkFields, checkName, checkSource, checkTest].flatMap((check) => {
      try {
        check(guard)
        return []
      } catch (error) {
        return [`${guard.name}: ${error.message}`]
      }
    }),
  )
}

function checkFields(guard) {
  const missing = guard.off === undefined ? 'off' : REQUIRED.find((field) => !guard[field])
  if (missing) throw new Error(`It has no "${missing}"`)
  const unknown = Object.keys(guard).find((field) => !FIELDS.includes(field))
  if (unknown) throw new Error(`"${unknown}" is not a field of a guard`)
}

function checkSource(guard) {
  const { file } = guard
  const mutation = mutationOf(guard)
  const code = readFileSync(file, 'utf8')
  const mutated = applyMutation(code, mutation)
  if (mutated === code) throw new Error('Turning it off changes nothing')
  // A name that is not defined would fail the test, whatever the guard does.
  const end = mutation.start + mutation.text.length
  const unknown = variablesIn(
    parse(mutated, `${file} with the guard off`),
    mutation.start,
    end,
  ).find((name) => !(name in globalThis) && !variablesIn(treeOf(file)).includes(name))
  if (unknown) throw new Error(`"off" uses ${unknown}, which ${file} does not have`)
}

function checkTest(guard) {
  const { path } = selectionOf(guard)
  const nodes = nodesIn(treeOf(path))
  const titles = nodes.filter(isTestCall).map(({ arguments: [title] }) => textOf(title))
  if (!titles.some((title) => title.includes(guard.title)))
    throw new Error(`No title in ${path} has: ${guard.title}`)
  if (guard.row && !nodes.some((node) => textOf(node).includes(guard.row)))
    throw new Error(`No row in ${path} has: ${guard.row}`)
}

function parse(code, what) {
  try {
    return parseAst(code, { lang: 'ts' })
  } catch (error) {
    throw new Error(`${what} does not parse: ${error.message.split('\n', 2).join(' ')}`, {
      cause: error,
    })
  }
}

const trees = new Map()
function treeOf(path) {
  if (!trees.has(path)) trees.set(path, parse(readFileSync(path, 'utf8'), path))
  return trees.get(path)
}

/** Those that overlap the range, without the names of properties. */
function nodesIn(node, start = 0, end = Infinity, found = []) {
  if (node.end <= start || node.start >= end) return found
  if (node.type) found.push(node)
  for (const key in node) {
    const isPropertyName = (key === 'property' || key === 'key') && !node.computed
    if (node[key] && typeof node[key] === 'object' && !isPropertyName)
      nodesIn(node[key], start, end, found)
  }
  return found
}

function variablesIn(tree, start, end) {
  return nodesIn(tree, start, end).flatMap(({ type, name }) => (type === 'Identifier' ? name : []))
}

/** Such as `test(…)`, or `test.runIf(…).each(…)(…)`. */
function isTestCall(node) {
  let root = node
  while (root.callee ?? root.object) root = root.callee ?? root.object
  return node.type === 'CallExpression' && ['test', 'describe'].includes(root.name)
}

function textOf(node) {
  if (node?.type === 'TemplateLiteral') return node.quasis.map(({ value }) => value.raw).join('%s')
  return typeof node?.value === 'string' ? node.value : ''
}
