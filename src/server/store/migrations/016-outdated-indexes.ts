export default function outdatedIndexes(): string[] {
  // The next sweep rebuilds what has changed.
  return [
    `update collection set config = substr(config, 1, length(config) - 1) || ',"isOutdated":true}' where config <> ''`,
  ]
}
