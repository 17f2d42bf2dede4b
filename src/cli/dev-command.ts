import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import type { Command } from './command.js'
import { DEV_PORT, describeNetwork, startDevNetwork, untilStopped } from './dev-network.js'

export const dev: Command = {
  usage: `[--directory .pear-dev] [--port ${DEV_PORT}]`,
  summary: 'Run a local network with test accounts, on that port and the next three',
  arity: [0, 0],
  flags: ['directory', 'port'],
  async run(_, flags) {
    const directory = resolve(flags.directory ?? '.pear-dev')
    const portFile = join(directory, 'port')
    const earlier = existsSync(portFile) ? Number(readFileSync(portFile, 'utf8')) : undefined
    const port = Number(flags.port ?? earlier ?? DEV_PORT)
    if (!Number.isInteger(port) || port < 1 || port > 65_532)
      throw new Error('--port must be a number from 1 to 65532')
    if (port !== (earlier ?? port))
      throw new Error(
        `The accounts in ${directory} live at --port ${earlier}. Name a new --directory`,
      )
    // It will hold the hosts' keys. A folder that is there already may be a project's own.
    if (mkdirSync(directory, { recursive: true }))
      writeFileSync(join(directory, '.gitignore'), '*\n')
    const network = await startDevNetwork(directory, port).catch((error) => {
      if (error.code !== 'EADDRINUSE') throw error
      throw new Error(
        `Port ${error.port} is taken. Stop what uses it, or give --port and a new --directory`,
      )
    })
    writeFileSync(portFile, String(port))
    console.log(describeNetwork(network, directory))
    await untilStopped()
    await network.close()
  },
}
