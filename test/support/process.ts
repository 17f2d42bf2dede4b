import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { freePort } from 'pear-pds/testing'
import { onTestFinished, vi } from 'vitest'

export const ROOT = join(import.meta.dirname, '../..')
export const CLI = join(ROOT, 'dist/src/cli/main.js')

/** The first of `count` free ports in a row. */
export async function freePorts(count) {
  const isFree = (port) =>
    new Promise((resolve) => {
      const server = createServer().on('error', () => resolve(false))
      server.listen(port, '127.0.0.1', () => server.close(() => resolve(true)))
    })
  for (;;) {
    const first = await freePort()
    const found = await Promise.all(Array.from({ length: count }, (_, i) => isFree(first + i)))
    if (found.every(Boolean)) return first
  }
}

export function run(command, args, options = {}) {
  return new Promise((resolve) => {
    execFile(
      command,
      args,
      { ...options, env: { ...process.env, ...options.env } },
      (error, stdout, stderr) =>
        resolve({ code: error ? error.code : 0, stdout, output: stdout + stderr }),
    )
  })
}

export const cliProcess = (args, env) => run(process.execPath, [CLI, ...args], { env })

/** As `cliProcess`, in this process, which has already loaded the PDS. One at a time. */
export async function cli(args, env = {}) {
  const { run: runCommand } = await import('../../src/cli/run.js')
  const result = { stdout: '', output: '' }
  const capture = (name, ...fields) =>
    vi
      .spyOn(console, name)
      .mockImplementation((line) => fields.forEach((field) => (result[field] += `${line}\n`)))
  const spies = [capture('log', 'stdout', 'output'), capture('error', 'output')]
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value)
  const code = await runCommand(args)
  vi.unstubAllEnvs()
  for (const spy of spies) spy.mockRestore()
  return { code, ...result }
}

/** Starts a program, and waits until its output matches `ready`. It is killed when the test ends. */
export async function launch(command, args, { ready, ...options }) {
  const child = spawn(command, args, {
    ...options,
    env: { ...process.env, ...options.env },
    detached: true,
  })
  const exited = once(child, 'close')
  const server = {
    pid: child.pid,
    output: '',
    async stop(signal = 'SIGTERM') {
      if (child.exitCode === null && child.signalCode === null) process.kill(-child.pid, signal)
      return (await exited)[0]
    },
  }
  onTestFinished(() => server.stop('SIGKILL'))
  await new Promise((resolve, reject) => {
    const onData = (chunk) => ready.test((server.output += chunk)) && resolve()
    child.stdout.on('data', onData)
    child.stderr.on('data', onData)
    exited.then(() => reject(new Error(`It exited early:\n${server.output}`)))
  })
  return server
}

/** Serves a test host's data from another process. */
export const serve = (host, env = {}) =>
  launch(process.execPath, [CLI, 'serve'], { env: { ...host.env, ...env }, ready: /Serving/ })
