// The server of connections.ts. It sends its URL to the parent process, and then a sample of its
// memory, calls, CPU time and longest stall for each message. After the message 'outage', its
// introspections get 502.
//
// Usage: node --expose-gc connections-server.js <mode> <plugin options as JSON> <build folder>
import { monitorEventLoopDelay } from 'node:perf_hooks'
import { pathToFileURL } from 'node:url'
import Fastify from 'fastify'

const [mode, options, buildFolder] = process.argv.slice(2)
const { default: realmgate } = await import(pathToFileURL(`${buildFolder}/dist/index.js`).href)
let introspections = 0
let isDown = false
const app = Fastify()
await app.register(realmgate, {
  ...JSON.parse(options),
  closeStreams: mode !== 'off',
  async fetch(url, init) {
    if (!url.endsWith('/introspect')) return fetch(url, init)
    introspections++
    return isDown ? new Response('', { status: 502 }) : fetch(url, init)
  },
})
app.get('/', { config: { access: { role: 'USER' } } }, (request, reply) => {
  if (mode === 'signal') void request.realmgate.signal
  if (mode === 'follow') void app.realmgate.follow(request.accessToken)
  reply.hijack().raw.writeHead(200, { 'content-type': 'text/event-stream' }).write(': open\n\n')
})
const url = await app.listen({ host: '127.0.0.1', port: 0 })

globalThis.gc()
const heapAtStart = process.memoryUsage().heapUsed
const cpuMs = () => (process.cpuUsage().user + process.cpuUsage().system) / 1000
let samplingCpuMs = 0
let stalls
process.on('message', (message) => {
  const stallMs = (stalls?.max ?? 0) / 1e6
  stalls?.disable()
  // The forced garbage collection must not count as the server's own work.
  const startCpuMs = cpuMs()
  globalThis.gc()
  const heapBytes = process.memoryUsage().heapUsed - heapAtStart
  process.send({ heapBytes, introspections, stallMs, cpuMs: startCpuMs - samplingCpuMs })
  samplingCpuMs += cpuMs() - startCpuMs
  if (message !== 'outage') return
  isDown = true
  stalls = monitorEventLoopDelay()
  stalls.enable()
})
process.on('disconnect', () => process.exit())
process.send(url)
