export interface Command {
  /** The arguments after the command's name, for the help. */
  usage: string
  summary: string
  /** The least and the most positional arguments. */
  arity: [number, number]
  /** Flags, which all take a value. */
  flags: string[]
  run(args: string[], flags: Record<string, string | undefined>): Promise<void>
}

/** Progress and results go to stderr and stdout, so that results can be piped. */
export function progress(line: string): void {
  console.error(line)
}

export function required(value: string | undefined, name: string): string {
  if (!value) throw new Error(`${name} is required`)
  return value
}
