// Routes that keep a connection open in each supported way, and clients that record what arrives.
import { once } from 'node:events'
import { get } from 'node:http'
import { PassThrough } from 'node:stream'
import fastifySse from '@fastify/sse'
import websocket from '@fastify/websocket'
import WebSocket from 'ws'

export const STREAM_KINDS = ['websocket', 'sse', 'hijacked', 'piped']
const EVENT_STREAM = { 'content-type': 'text/event-stream' }

/**
 * Declares `/<name>/<kind>` for each access, and `/<name>/download`. The handlers know nothing of
 * Realmgate. Returns the functions that write to each open connection.
 */
export async function declareStreams(app, accesses) {
  const writers = new Set()
  const keep = (emitter, write) => {
    writers.add(write)
    write('open')
    emitter.on('close', () => writers.delete(write))
  }
  await app.register(websocket).register(fastifySse)
  for (const [name, access] of Object.entries(accesses)) {
    const config = { access }
    app.get(`/${name}/websocket`, { config, websocket: true }, (socket) =>
      keep(socket, (text) => socket.send(text)),
    )
    app.get(`/${name}/sse`, { config, sse: true }, async (_request, reply) => {
      reply.sse.keepAlive()
      keep(reply.raw, (data) => reply.sse.isConnected && reply.sse.send({ data }))
    })
    app.get(`/${name}/hijacked`, { config }, (_request, reply) => {
      const { raw } = reply.hijack()
      keep(raw.writeHead(200, EVENT_STREAM), (text) => raw.write(`data: ${text}\n\n`))
    })
    for (const [kind, headers] of [
      ['piped', EVENT_STREAM],
      ['download', {}],
    ]) {
      app.get(`/${name}/${kind}`, { config }, (_request, reply) => {
        const source = new PassThrough()
        keep(source, (text) => source.write(`data: ${text}\n\n`))
        return reply.headers(headers).send(source)
      })
    }
  }
  return writers
}

/** Resolves once the first message has arrived. `ending` is then set when the connection closes. */
export async function connect(t, url, headers) {
  const client = { received: '', ending: undefined }
  const receive = (chunk) => (client.received += chunk)
  if (url.endsWith('/websocket')) {
    const socket = new WebSocket(url.replace('http', 'ws'), { headers }).on('message', receive)
    socket.on('close', (code, reason) => (client.ending = `${code} ${reason}`))
    t.teardown(() => socket.terminate())
    await once(socket, 'message')
    return client
  }
  const request = get(url, {
    agent: false,
    headers: { ...headers, ...(url.endsWith('/sse') && { accept: 'text/event-stream' }) },
  })
  t.teardown(() => request.destroy())
  const [response] = await once(request, 'response')
  if (response.statusCode !== 200) throw new Error(`${url} responded with ${response.statusCode}`)
  response.on('data', receive).on('error', () => {})
  response.on('close', () => (client.ending = response.complete ? 'ended' : 'cut'))
  await once(response, 'data')
  return client
}
