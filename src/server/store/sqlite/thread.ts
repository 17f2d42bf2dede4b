import { Worker } from 'node:worker_threads'

/** Runs `script` on a thread that has none of the operator's flags or preloads. */
export function startThread(script: string, driverPath: string, location: string): Worker {
  const workerData = { driverPath, location }
  return new Worker(script, { eval: true, execArgv: [], env: {}, workerData })
}
