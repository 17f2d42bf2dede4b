import { setTimeout as sleep } from 'node:timers/promises'

export type Flags = Record<string, string | undefined>

export interface Command {
  /** The arguments after the command's name, for the help. */
  usage: string
  summary: string
  /** The least and the most positional arguments. */
  arity: [number, number]
  /** Flags, which all take a value. */
  flags: string[]
  run(args: string[], flags: Flags): Promise<void>
}

/** Progress and results go to stderr and stdout, so that results can be piped. */
export function progress(line: string): void {
  console.error(line)
}

export function required(value: string | undefined, name: string): string {
  if (!value) throw new Error(`${name} is required`)
  return value
}

const tidyUps = new Set<() => unknown>()
const SIGNALS = { SIGINT: 130, SIGTERM: 143 }

async function onSignal(signal: keyof typeof SIGNALS): Promise<void> {
  const tidied = Promise.allSettled([...tidyUps].map(async (tidyUp) => tidyUp()))
  await Promise.race([tidied, sleep(2000)])
  console.error('\npear-pds: Stopped before the end. It is safe to run again')
  process.exit(SIGNALS[signal])
}

/** Runs `tidyUp` after the work, whether that ends, fails or is stopped with Ctrl-C. */
export async function withTidyUp<T>(tidyUp: () => unknown, work: () => Promise<T>): Promise<T> {
  if (tidyUps.size === 0) for (const signal of Object.keys(SIGNALS)) process.on(signal, onSignal)
  tidyUps.add(tidyUp)
  try {
    return await work()
  } finally {
    await tidyUp()
    tidyUps.delete(tidyUp)
    if (tidyUps.size === 0) for (const signal of Object.keys(SIGNALS)) process.off(signal, onSignal)
  }
}
