import { once } from 'node:events'
import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { Database, PlcServer } from '@did-plc/server'
import { LOOPBACK } from './ports.js'

export interface Plc {
  url: string
  close(): Promise<void>
}

/** A PLC directory that keeps its operations in `file`. */
export async function startPlc(port: number, file: string): Promise<Plc> {
  const db = Database.mock()
  if (existsSync(file)) db.contents = JSON.parse(readFileSync(file, 'utf8'), reviveDates)
  const add = db.validateAndAddOp.bind(db)
  db.validateAndAddOp = async (did, operation) => {
    await add(did, operation)
    writeFileSync(`${file}.new`, JSON.stringify(db.contents))
    renameSync(`${file}.new`, file)
  }
  const server = PlcServer.create({ db }).app.listen(port, LOOPBACK)
  // Its callers share this event loop, so after a stall they could reuse a connection as it closes.
  server.keepAliveTimeout = 0
  await once(server, 'listening')
  return {
    url: `http://localhost:${port}`,
    async close() {
      server.close().closeAllConnections()
      await once(server, 'close')
    },
  }
}

function reviveDates(key: string, value: unknown): unknown {
  return key === 'createdAt' ? new Date(value as string) : value
}
