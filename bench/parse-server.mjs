// Parse Server in a process of its own, from the folder that parse.mjs has installed it in.
import { once } from 'node:events'
import { createRequire } from 'node:module'
import { join } from 'node:path'

const { PARSE_HOME, PARSE_DATABASE, PARSE_PORT } = process.env
const require = createRequire(join(PARSE_HOME, 'index.js'))
const { ParseServer } = require('parse-server')

const server = new ParseServer({
  appId: 'bench',
  masterKey: 'master',
  maintenanceKey: 'maintenance',
  databaseURI: PARSE_DATABASE,
  serverURL: `http://127.0.0.1:${PARSE_PORT}/parse`,
  logsFolder: null,
  silent: true,
  liveQuery: { classNames: ['Message'] },
})
await server.start()
const http = createRequire(require.resolve('parse-server'))('express')()
  .use('/parse', server.app)
  .listen(Number(PARSE_PORT), '127.0.0.1')
await once(http, 'listening')
await ParseServer.createLiveQueryServer(http, {
  appId: 'bench',
  masterKey: 'master',
  serverURL: `http://127.0.0.1:${PARSE_PORT}/parse`,
})
process.send({})
process.on('disconnect', () => process.exit())
