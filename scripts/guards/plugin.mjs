/** Applies the edit in MUTATION, `{ file, start, end, text }`, as the file loads. No file changes. */
export function mutationPlugin() {
  const mutation = process.env.MUTATION && JSON.parse(process.env.MUTATION)
  return {
    name: 'mutation',
    enforce: 'pre',
    transform(code, id) {
      if (!mutation || !id.endsWith(`/${mutation.file}`)) return undefined
      return {
        code: code.slice(0, mutation.start) + mutation.text + code.slice(mutation.end),
        map: null,
      }
    },
  }
}
