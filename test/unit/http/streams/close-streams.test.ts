// Closing streams on real sockets. test/integration/streams has each way of ending.
import { once } from 'node:events'
import { get } from 'node:http'
import { createConnection } from 'node:net'
import { PassThrough, Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { setInterval, setTimeout } from 'node:timers/promises'
import httpProxy from '@fastify/http-proxy'
import t from 'tap'
import WebSocket, { WebSocketServer } from 'ws'
import { requireAccess } from '../../../../src/index.js'
import { bearer, guardedApp, until } from '../../../support/app.js'
import { dpopHeaders, dpopKey, logoutToken, postLogout } from '../../../support/events.js'
import { now, startRealm } from '../../../support/issuer.js'
import { keycloakModel } from '../../../support/keycloak-model.js'
import { connect, declareStreams, STREAM_KINDS } from '../../../support/streams.js'

const realm = await startRealm(t)

async function start(t, declare = () => {}, options = {}) {
  let writers
  const app = await guardedApp(
    t,
    { issuer: realm.url, audience: 'api', logoutClients: ['web'], ...options },
    async (app) => {
      writers = await declareStreams(app, { any: 'optional' })
      declare(app)
    },
  )
  const url = await app.listen({ host: '127.0.0.1', port: 0 })
  const headers = bearer(await realm.token({ sid: 'one', iat: now() - 5 }))
  const ended = () => app.logs.filter(({ msg }) => msg === 'realmgate: access has ended')
  return {
    app,
    url,
    headers,
    writers,
    ended,
    logOut: () => postLogout(app, logoutToken(realm, { sid: 'one' })),
  }
}

t.test('nothing is closed with closeStreams: false, nor for an anonymous caller', async (t) => {
  for (const closeStreams of [false, true]) {
    const signals = []
    const declare = (app) =>
      app.get('/signal', (request) => void signals.push(request.realmgate.signal))
    const { url, headers, logOut } = await start(t, declare, { closeStreams })
    const clients = await Promise.all(
      STREAM_KINDS.map((kind) => connect(t, `${url}/any/${kind}`, closeStreams ? {} : headers)),
    )
    const waiting = get(`${url}/signal`, { headers }).on('error', () => {})
    t.teardown(() => waiting.destroy())
    await until(() => signals.length === 1)
    await logOut()
    await until(() => signals[0].aborted)
    t.same([signals[0].reason.code, clients.filter(({ ending }) => ending)], ['token_revoked', []])
  }
})

t.test(
  "the signal's listeners run first, and a later write does not crash the process",
  async (t) => {
    const { url, headers, logOut, ended } = await start(t, (app) =>
      app.get('/last', (request, reply) => {
        const { raw } = reply.hijack()
        raw.setHeader('content-type', 'text/event-stream; charset=utf-8').write('data: open\n\n')
        request.realmgate.signal.addEventListener('abort', ({ target }) => {
          raw.write(`data: ${target.reason.code}\n\n`)
          queueMicrotask(() => raw.write('data: too late\n\n'))
        })
      }),
    )
    const client = await connect(t, `${url}/last`, headers)
    await logOut()
    await until(() => client.ending)
    t.same(client, { received: 'data: open\n\ndata: token_revoked\n\n', ending: 'ended' })
    t.match(ended(), [{ route: '/last', subject: 'subject-1', code: 'token_revoked' }])
  },
)

t.test('a client that ignores the close can send nothing more', async (t) => {
  const messages = []
  let serverSocket
  const { url, headers, logOut } = await start(t, (app) =>
    app.get('/chat', { websocket: true }, (socket) =>
      (serverSocket = socket).on('message', (text) => messages.push(String(text))),
    ),
  )
  const socket = new WebSocket(`${url.replace('http', 'ws')}/chat`, { headers })
  await once(socket, 'open')
  socket.pause()
  socket.send('before')
  await until(() => messages.length === 1)
  await logOut()
  await until(() => serverSocket.readyState === WebSocket.CLOSING)
  socket.send('after')
  socket.resume()
  await once(serverSocket, 'close')
  t.same(messages, ['before'])
})

t.test('a stream that has sent nothing yet delivers no first event', async (t) => {
  const replies = []
  const { url, headers, logOut } = await start(t, (app) => {
    app.get('/silent', { sse: true }, (_request, reply) => new Promise(() => replies.push(reply)))
    app.get('/late', (_request, reply) => void replies.push(reply.hijack()))
  })
  const open = (path, more) =>
    once(get(url + path, { agent: false, headers: { ...headers, ...more } }), 'response').then(
      () => 'a response',
      ({ code }) => code,
    )
  const silent = open('/silent', { accept: 'text/event-stream' })
  await until(() => replies.length === 1)
  const [late, json] = [
    open('/late'),
    until(() => replies.length === 2).then(() =>
      open('/late', { accept: 'application/json, text/event-stream' }),
    ),
  ]
  await until(() => replies.length === 3)
  await logOut()
  replies[1].raw.setHeader('content-type', 'text/event-stream').write('data: secret\n\n')
  t.same([await silent, await late], ['ECONNRESET', 'ECONNRESET'])
  replies[2].raw.setHeader('content-type', 'application/json').end('{}')
  t.equal(await json, 'a response', 'any other response is never cut')
})

t.test('a stream is found however its headers are written, and keeps them', async (t) => {
  const type = 'text/event-stream'
  const ways = [
    [{ 'Content-Type': type, 'x-own': '1' }],
    [undefined, { 'content-type': type, 'x-own': '1' }],
    ['OK', ['x-own', '1', 'content-type', type]],
    [
      [
        ['x-own', '1'],
        ['content-type', type],
      ],
    ],
  ]
  const { url, headers, logOut } = await start(t, (app) =>
    app.get(
      '/way/:index',
      ({ params }, reply) =>
        void reply
          .hijack()
          .raw.writeHead(200, ...ways[params.index])
          .write(':\n\n'),
    ),
  )
  const responses = await Promise.all(
    ways.map((_way, index) => fetch(`${url}/way/${index}`, { headers })),
  )
  await logOut()
  for (const response of responses) {
    t.same([response.headers.get('x-own'), await response.text()], ['1', ':\n\n'])
  }
})

t.test('a client cannot keep a stream open by asking for an upgrade', async (t) => {
  const app = await guardedApp(
    t,
    { issuer: realm.url, audience: 'api', logoutClients: ['web'] },
    async (app) => {
      // @fastify/websocket does not take over a route that is declared before it.
      app.get(
        '/',
        (_request, reply) =>
          void reply
            .hijack()
            .raw.writeHead(200, { 'content-type': 'text/event-stream' })
            .write(':\n\n'),
      )
      await declareStreams(app, {})
    },
  )
  const headers = {
    ...bearer(await realm.token({ sid: 'two', iat: now() - 5 })),
    connection: 'Upgrade',
    upgrade: 'websocket',
  }
  const client = await connect(t, await app.listen({ host: '127.0.0.1', port: 0 }), headers)
  await postLogout(app, logoutToken(realm, { sid: 'two' }))
  await t.resolves(until(() => client.ending, 10))
})

t.test('a client cannot keep a stream open by half-closing its upgrade request', async (t) => {
  let stream
  const app = await guardedApp(
    t,
    { issuer: realm.url, audience: 'api', logoutClients: ['web'] },
    async (app) => {
      const onRequest = ({ raw }) => until(() => raw.socket.resume().readableEnded)
      app.get('/', { onRequest }, (_request, reply) => {
        stream = reply.hijack().raw.writeHead(200, { 'content-type': 'text/event-stream' })
        stream.write(':\n\n')
      })
      app.get('/warm', () => 'ok')
      await declareStreams(app, {})
    },
  )
  const headers = bearer(await realm.token({ sid: 'three', iat: now() - 5 }))
  await app.inject({ url: '/warm', headers })
  await app.listen({ host: '127.0.0.1', port: 0 })
  const socket = createConnection(app.server.address().port, '127.0.0.1').end(
    `GET / HTTP/1.1\r\nHost: api\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nAuthorization: ${headers.authorization}\r\n\r\n`,
  )
  await once(socket, 'data')
  await postLogout(app, logoutToken(realm, { sid: 'three' }))
  await t.resolves(until(() => stream.writableEnded || stream.destroyed, 10))
  stream.destroy()
})

t.test('a connection that has closed is no longer followed', async (t) => {
  const { url, headers, logOut, ended, writers } = await start(t)
  await t.test(async (t) => {
    for (const kind of STREAM_KINDS) await connect(t, `${url}/any/${kind}`, headers)
    t.equal(writers.size, STREAM_KINDS.length)
  })
  await until(() => writers.size === 0)
  const witness = await connect(t, `${url}/any/websocket`, headers)
  await logOut()
  await until(() => witness.ending)
  t.equal(ended().length, 1)
})

t.test('a WebSocket whose re-check keeps failing closes with 1013', async (t) => {
  const server = keycloakModel()
  const model = server.realm()
  const { url } = await start(t, undefined, {
    ...model.options,
    timeoutSeconds: 0.3,
    watch: { everySeconds: 0.1 },
  })
  const user = model.user()
  const client = await connect(t, `${url}/any/websocket`, bearer(model.token(user)))
  model.overrides.introspect = [{}, 503]
  model.change(user, {})
  t.equal(await until(() => client.ending), '1013 issuer_unavailable')
})

t.test('a stream that has set its content type, but has sent nothing, is closed', async (t) => {
  let opened = 0
  const { url, headers, logOut } = await start(t, (app) => {
    app.get('/piped', (_request, reply) => {
      opened++
      return reply.type('text/event-stream').send(new PassThrough())
    })
    app.get('/hijacked', (_request, reply) => {
      opened++
      reply.hijack().raw.setHeader('content-type', 'text/event-stream')
    })
  })
  const errors = []
  for (const path of ['/piped', '/hijacked']) {
    get(url + path, { headers: { ...headers, accept: 'text/event-stream' } }).on('error', (error) =>
      errors.push(error.code),
    )
  }
  await until(() => opened === 2)
  await logOut()
  await until(() => errors.length === 2)
  t.same(errors, ['ECONNRESET', 'ECONNRESET'])
})

t.test('a DPoP proof holds through a re-check, and a lost organization does not', async (t) => {
  const server = keycloakModel()
  const model = server.realm()
  const resourceUrl = 'https://api.example'
  const app = await guardedApp(
    t,
    { ...model.options, watch: { everySeconds: 0.05 }, resourceUrl },
    (app) => declareStreams(app, { acme: { dpop: true, organization: { alias: 'acme' } } }),
  )
  const url = await app.listen({ host: '127.0.0.1', port: 0 })
  const [key, user, organization] = [await dpopKey(), model.user(), ['beta', 'acme']]
  const token = model.token(user, { typ: 'DPoP', cnf: key.cnf, organization })
  const path = '/acme/websocket'
  const headers = await dpopHeaders(token, key.proof(resourceUrl + path, token))
  const client = await connect(t, url + path, headers)
  const calls = server.count('introspect')
  model.change(user, {})
  await until(() => server.count('introspect') > calls)
  organization.pop()
  model.change(user, {})
  t.equal(await until(() => client.ending), '1008 organization_missing')
})

t.test('injectWS works when the request has to wait for Keycloak', async (t) => {
  const model = keycloakModel().realm()
  const app = await guardedApp(t, model.options, (app) =>
    declareStreams(app, { live: { introspect: true } }),
  )
  const socket = await app.injectWS('/live/websocket', {
    headers: bearer(model.token(model.user())),
  })
  t.equal(socket.readyState, WebSocket.OPEN)
  socket.terminate()
})

t.test('a WebSocket through @fastify/http-proxy is cut off', async (t) => {
  const upstream = new WebSocketServer({ host: '127.0.0.1', port: 0 })
  await once(upstream, 'listening')
  t.teardown(() => upstream.close())
  const proxy = { upstream: `http://127.0.0.1:${upstream.address().port}`, websocket: true }
  for (const defaultAccess of ['authenticated', 'public']) {
    const options = { issuer: realm.url, audience: 'api', logoutClients: ['web'], defaultAccess }
    const app = await guardedApp(t, options, (app) =>
      app.register(async (scope) => {
        scope.addHook('preHandler', requireAccess({ check: () => true }))
        await scope.register(httpProxy, { ...proxy, prefix: '/proxied' })
      }),
    )
    const url = await app.listen({ host: '127.0.0.1', port: 0 })
    const headers = bearer(await realm.token({ sid: 'one', iat: now() - 5 }))
    const client = new WebSocket(`${url}/proxied/socket`, { headers })
    t.teardown(() => client.terminate())
    await Promise.all([once(client, 'open'), once(upstream, 'connection')])
    await postLogout(app, logoutToken(realm, { sid: 'one' }))
    await t.resolves(
      until(() => client.readyState === WebSocket.CLOSED && upstream.clients.size === 0),
      defaultAccess,
    )
  }
})

t.test('ending a piped event stream logs no error, and hides no other', async (t) => {
  const EVENT_STREAM = { 'content-type': 'text/event-stream' }
  const ticks = (options, chunk = 'data: x\n\n') => Readable.from(setInterval(5, chunk, options))
  const HANDLERS = {
    late(request, reply) {
      const source = new PassThrough()
      source.write('data: open\n\n')
      request.realmgate.signal.onabort = () => queueMicrotask(() => source.write('data: late\n\n'))
      return reply.headers(EVENT_STREAM).send(source)
    },
    aborted: ({ realmgate: { signal } }, reply) =>
      reply.headers(EVENT_STREAM).send(ticks({ signal })),
    pipeline: (_request, reply) => pipeline(ticks(), reply.raw.writeHead(200, EVENT_STREAM)),
    sse: (_request, reply) => reply.sse.send(ticks({}, { data: 'x' })),
    async faulty(_request, { raw }) {
      raw.writeHead(200, EVENT_STREAM).write('data: open\n\n')
      await once(raw, 'close')
      throw new Error('its own')
    },
  }
  const { app, url, headers, logOut } = await start(t, (app) => {
    for (const [name, handler] of Object.entries(HANDLERS)) {
      app.get(`/${name}`, { sse: name === 'sse' }, handler)
    }
  })
  const clients = await Promise.all(
    Object.keys(HANDLERS).map((name) => connect(t, `${url}/${name}`, headers)),
  )
  await logOut()
  await until(() => clients.every(({ ending }) => ending))
  await setTimeout(50)
  t.same(new Set(clients.map(({ ending }) => ending)), new Set(['ended']))
  t.same(
    app.logs.filter(({ level }) => level > 30).map(({ err }) => err.message),
    ['its own'],
  )
})

t.test('a client that abandons its upgrade costs no call', async (t) => {
  for (const [name, path] of Object.entries({
    'in the route': '/any/websocket',
    'in follow': '/first',
  })) {
    await t.test(name, async (t) => {
      const server = keycloakModel()
      const modelled = server.realm()
      const answers = new EventTarget()
      const held = once(answers, 'release')
      t.teardown(() => answers.dispatchEvent(new Event('release')))
      server.delay = (kind) => (kind === 'introspect' ? held : 0)
      let arrived = 0
      const declare = (app) => {
        app.addHook('onRequest', async () => void arrived++)
        app.get(
          '/first',
          { websocket: true, config: { access: 'public' } },
          (socket, { headers }) => {
            const closed = new AbortController()
            socket.on('close', () => closed.abort())
            app.realmgate
              .follow(headers.authorization.slice(7), { until: closed.signal })
              .catch(() => {})
          },
        )
      }
      const { app, url } = await start(t, declare, { ...modelled.options, timeoutSeconds: 600 })
      const light = () => modelled.token(modelled.user(), { lightweight: true })
      const sockets = Array.from({ length: 200 }, () =>
        new WebSocket(url.replace('http', 'ws') + path, { headers: bearer(light()) }).on(
          'error',
          () => {},
        ),
      )
      await until(() => arrived === 200 && server.count('introspect') === 16)
      for (const socket of sockets) socket.terminate()
      const gone = () => app.logs.filter(({ actual }) => actual?.includes('disconnected')).length
      await t.resolves(until(() => gone() === 200, 10))
      answers.dispatchEvent(new Event('release'))
      await app.realmgate.verify(light())
      t.equal(server.count('introspect'), 17)
    })
  }
})
