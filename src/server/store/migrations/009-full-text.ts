import type { Dialect } from '../sql/dialect.js'

export default function fullTextIndex({ fullText }: Dialect): string[] {
  return [
    ...fullText.schema,
    "delete from term where field >= 'w'",
    // In JSON the last of two equal keys counts, so the next sweep builds each index again.
    `update collection set config = substr(config, 1, length(config) - 1) || ',"ready":[],"builtUntil":""}' where config <> ''`,
  ]
}
