export function messageOf(error: unknown): string {
  if (!(error instanceof Error)) return String(error)
  // A refused connection to a name with several addresses has a code but no message.
  return error.message || String((error as NodeJS.ErrnoException).code ?? error.name)
}
