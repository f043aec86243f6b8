// Listeners that take requests from Node's server before Fastify sees them.
import { createServer } from 'node:http'
import websocket from '@fastify/websocket'
import { Server } from 'socket.io'
import t from 'tap'
import { WebSocketServer } from 'ws'
import realmgate from '../../../../src/index.js'
import { bareApp, guardedApp, handler, outcome } from '../../../support/app.js'
import { startRealm } from '../../../support/issuer.js'

const realm = await startRealm(t)
const MESSAGE = /would serve anyone.*allowOtherListeners: true/
const LISTENERS = {
  'Socket.IO': ({ server }) => new Server(server),
  'Socket.IO without WebSockets': ({ server }) => new Server(server, { transports: ['polling'] }),
  ws: ({ server }) => new WebSocketServer({ server }),
}

for (const [name, attach] of Object.entries(LISTENERS)) {
  t.test(`${name} stops the boot, whenever it is attached`, async (t) => {
    const early = bareApp(t)
    attach(early)
    await t.rejects(early.register(realmgate, realm.options).ready(), MESSAGE, 'before the plugin')
    await t.rejects(
      guardedApp(t, realm.options, (app) => void attach(app)),
      MESSAGE,
      'after it',
    )
    const ready = await guardedApp(t, realm.options)
    t.throws(() => attach(ready), MESSAGE, 'after the boot')
    const url = await ready.listen({ host: '127.0.0.1', port: 0 })
    t.equal((await fetch(url)).status, 401, 'Fastify still serves, as after an onListen hook')
    const options = { ...realm.options, allowOtherListeners: true }
    await t.resolves(
      guardedApp(t, options, (app) => void attach(app)),
      'unless the app allows it',
    )
  })
}

t.test(
  '@fastify/websocket, a serverFactory and a listener that only counts all boot',
  async (t) => {
    const serverFactory = (route) => createServer((request, response) => route(request, response))
    for (const serverOptions of [{}, { serverFactory }]) {
      const declare = (app) =>
        app.register(async (scope) => scope.register(websocket)).get('/', handler)
      const app = await guardedApp(t, realm.options, declare, serverOptions)
      app.server.on('request', () => {})
      t.equal(await outcome(app, '/', realm.token()), 'ok')
    }
  },
)
