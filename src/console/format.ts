export function formatTime(time: string): string {
  return new Date(time).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'short' })
}

export function formatBytes(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, bytes)) / 3))
  return `${Number((bytes / 1000 ** power).toFixed(1))} ${['bytes', 'kB', 'MB', 'GB', 'TB'][power]}`
}

export function counted(count: number, noun: string): string {
  return `${count.toLocaleString()} ${noun}${count === 1 ? '' : 's'}`
}

/** Undefined for text that would leave nothing to see or click. */
export function visible(text: unknown): string | undefined {
  const hasInk =
    typeof text === 'string' && /[^\s\p{C}\p{Default_Ignorable_Code_Point}]/u.test(text)
  return hasInk ? text.trim() : undefined
}
