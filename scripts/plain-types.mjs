// Renders the lexicons for the client: types with no dependency, and the shapes that answers must have.

const PREFIX = 'network.habitat.'
const isForApps = ({ id }) => !id.includes('.internal.')

function fullRef(ref, id) {
  return (ref.startsWith('#') ? id + ref : ref).slice(PREFIX.length)
}

function typeOf(node, id) {
  const literals = (node.enum ?? node.knownValues)
    ?.map((value) => JSON.stringify(value))
    .join(' | ')
  switch (node.type) {
    case 'string':
      return node.enum ? literals : literals ? `${literals} | (string & {})` : 'string'
    case 'integer':
      return 'number'
    case 'boolean':
      return 'boolean'
    case 'unknown':
      return 'Record<string, unknown>'
    case 'blob':
      return "{ $type: 'blob'; ref: { $link: string }; mimeType: string; size: number }"
    case 'array':
      return `(${typeOf(node.items, id)})[]`
    case 'ref':
      return `Defs['${fullRef(node.ref, id)}']`
    case 'union':
      return node.refs
        .map((ref) => `(Defs['${fullRef(ref, id)}'] & { $type: '${PREFIX}${fullRef(ref, id)}' })`)
        .join(' | ')
  }
  const fields = Object.entries(node.properties ?? {}).map(([name, field]) => {
    const comment = field.description ? `/** ${field.description} */\n` : ''
    const orNull = node.nullable?.includes(name) ? ' | null' : ''
    return `${comment}${name}${node.required?.includes(name) ? '' : '?'}: ${typeOf(field, id)}${orNull}`
  })
  return `{\n${fields.join('\n')}\n}`
}

/** src/client/answers.ts reads these. */
function shapeOf(node, id, defs) {
  if (node.type === 'array') return [shapeOf(node.items, id, defs)]
  if (node.type === 'ref') {
    const ref = fullRef(node.ref, id)
    return shapeOf(defs.get(ref), PREFIX + ref.split('#')[0], defs)
  }
  if (node.type !== 'object') {
    return (
      { string: node.format === 'did' ? 'did' : 'string', integer: 'number', boolean: 'boolean' }[
        node.type
      ] ?? {}
    )
  }
  return Object.fromEntries(
    Object.entries(node.properties).map(([name, field]) => [
      node.required?.includes(name) ? name : `${name}?`,
      shapeOf(field, id, defs),
    ]),
  )
}

/** Gives the text of plain.ts and of calls.ts. */
export function renderPlainTypes(documents) {
  const defs = new Map()
  const [types, methods, calls] = [[], [], []]
  for (const { id, defs: own } of documents.filter(isForApps)) {
    for (const [name, def] of Object.entries(own).filter(([key]) => key !== 'main')) {
      const ref = fullRef(`#${name}`, id)
      defs.set(ref, def)
      types.push(`'${ref}': { $type?: '${PREFIX}${ref}' } & ${typeOf(def, id)}`)
    }
  }
  for (const {
    id,
    defs: { main },
  } of documents.filter((one) => isForApps(one) && one.defs.main)) {
    const name = id.slice(PREFIX.length)
    const parts = {
      params: main.parameters,
      input: main.input?.schema,
      output: main.output?.schema,
    }
    const fields = Object.entries(parts).map(
      ([part, node]) => `${part}: ${node ? typeOf(node, id) : 'void'}`,
    )
    methods.push(`'${name}': {\n${fields.join('\n')}\n}`)
    const call = [name, ...(parts.output ? [shapeOf(parts.output, id, defs)] : [])]
    calls.push(
      `export const ${name.split('.')[1]}: Call<Methods['${name}']['output']> = ${JSON.stringify(call)}`,
    )
  }
  const header = '// Generated from lexicons/. Do not edit.'
  return {
    plain: `${header}
export interface Defs {\n${types.join('\n')}\n}

export interface Methods {\n${methods.join('\n')}\n}
`,
    calls: `${header}
import type { Methods } from './plain.js'

/** A method and the shape of its answer. Each is an export, so a bundle holds only those that it calls. */
export type Call<Output = unknown> = [method: string, shape?: object] & { output?: Output }

${calls.join('\n')}
`,
  }
}
