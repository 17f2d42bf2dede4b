export function applyMutation(code, { start, end, text }) {
  return code.slice(0, start) + text + code.slice(end)
}

/** Applies the edit in MUTATION, `{ file, start, end, text }`, as the file loads. No file changes. */
export function mutationPlugin() {
  const mutation = process.env.MUTATION && JSON.parse(process.env.MUTATION)
  return {
    name: 'mutation',
    enforce: 'pre',
    transform(code, id) {
      if (!mutation || !id.endsWith(`/${mutation.file}`)) return undefined
      return { code: applyMutation(code, mutation), map: null }
    },
  }
}
