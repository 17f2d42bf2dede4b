const PREFIX = 'network.habitat.'

const short = (id) => id.replace(PREFIX, '')

function typeOf(field) {
  if (field.type === 'array') return `list of ${typeOf(field.items)}`
  if (field.type === 'ref') return `\`${short(field.ref)}\``
  if (field.type === 'union') return field.refs.map((ref) => `\`${short(ref)}\``).join(' or ')
  const values = field.enum ?? field.knownValues
  if (values) return values.map((value) => `\`${value}\``).join(', ')
  return field.type === 'unknown' ? 'object' : (field.format ?? field.type)
}

function notesOf(field) {
  return [
    field.description?.replaceAll('<', '&lt;'),
    field.type === 'array' && field.maxLength && `At most ${field.maxLength}.`,
    field.default !== undefined && `Default ${field.default}.`,
    field.maximum !== undefined && `At most ${field.maximum}.`,
  ]
    .filter(Boolean)
    .join(' ')
}

function table(title, { properties, required = [] }) {
  const rows = Object.entries(properties).map(
    ([name, field]) =>
      `| \`${name}${required.includes(name) ? '' : '?'}\` | ${typeOf(field)} | ${notesOf(field)} |`,
  )
  return [`| ${title} | Type | Notes |`, '| --- | --- | --- |', ...rows].join('\n')
}

function body(title, payload) {
  if (!payload) return undefined
  if (payload.schema?.type === 'ref') return `${title}: ${typeOf(payload.schema)}.`
  return payload.schema
    ? table(title, payload.schema)
    : `${title}: bytes of type \`${payload.encoding}\`.`
}

function section({ id, defs: { main, ...objects } }) {
  return [
    `## ${short(id)}`,
    main && `\`${main.type === 'query' ? 'GET' : 'POST'}\`. ${main.description}`,
    main?.parameters && table('Parameter', main.parameters),
    body('Input', main?.input),
    body('Output', main?.output),
    ...Object.entries(objects).flatMap(([name, object]) => [
      object.description && `\`#${name}\`: ${object.description}`,
      table(`\`#${name}\``, object),
    ]),
    main?.errors && `Errors: ${main.errors.map(({ name }) => `\`${name}\``).join(', ')}.`,
  ].filter(Boolean)
}

export function renderApiReference(documents) {
  const errors = new Map(
    documents.flatMap(({ defs }) => defs.main?.errors ?? []).map((e) => [e.name, e.description]),
  )
  const rows = [...errors].sort().map(([name, description]) => `| \`${name}\` | ${description} |`)
  const parts = [
    '# API reference',
    `Generated from \`lexicons/\` by \`npm run codegen\`. Each method is at \`/xrpc/${PREFIX}<name>\`, and \`?\` marks what is optional.\n[Permissions](permissions.md) says who may call, and [settings](settings.md#limits) lists the limits.`,
    ...documents.flatMap(section),
    '## Errors',
    ['| Name | Meaning |', '| --- | --- |', ...rows].join('\n'),
  ]
  return `${parts.join('\n\n')}\n`
}
