// The server of connections.ts. It sends its URL to the parent process, and then a sample of its
// memory, calls and CPU time for each message.
//
// Usage: node --expose-gc connections-server.js <off|closeStreams|signal> <plugin options as JSON>
import Fastify from 'fastify'
import realmgate from '../dist/index.js'

const [mode, options] = process.argv.slice(2)
let introspections = 0
const app = Fastify()
await app.register(realmgate, {
  ...JSON.parse(options),
  closeStreams: mode !== 'off',
  fetch(url, init) {
    if (url.endsWith('/introspect')) introspections++
    return fetch(url, init)
  },
})
app.get('/', { config: { access: { role: 'USER' } } }, (request, reply) => {
  if (mode === 'signal') void request.realmgate.signal
  reply.hijack().raw.writeHead(200, { 'content-type': 'text/event-stream' }).write(': open\n\n')
})
const url = await app.listen({ host: '127.0.0.1', port: 0 })

globalThis.gc()
const heapAtStart = process.memoryUsage().heapUsed
const cpuMs = () => (process.cpuUsage().user + process.cpuUsage().system) / 1000
let samplingCpuMs = 0
process.on('message', () => {
  // The forced garbage collection must not count as the server's own work.
  const startCpuMs = cpuMs()
  globalThis.gc()
  const heapBytes = process.memoryUsage().heapUsed - heapAtStart
  process.send({ heapBytes, introspections, cpuMs: startCpuMs - samplingCpuMs })
  samplingCpuMs += cpuMs() - startCpuMs
})
process.on('disconnect', () => process.exit())
process.send(url)
