// Hocuspocus in a process of its own.
const [module, port] = process.argv.slice(2)
const { Server } = await import(module)
const server = new Server({ quiet: true })
server.httpServer.listen(Number(port), '127.0.0.1', () => process.send({}))
process.on('disconnect', () => process.exit())
