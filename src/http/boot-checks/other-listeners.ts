// Socket.IO, and a WebSocket server that is attached to `app.server`, take requests from Node's
// server before Fastify sees them. No hook runs for those requests, so nothing here can guard them.
import type { FastifyInstance } from 'fastify'
import { privateField, rootOf, scopesWithin } from '../fastify/internals.js'

type Listener = { name: string }

const otherListenerError = (event: string): Error =>
  new Error(
    `realmgate: something other than Fastify, such as Socket.IO, listens for '${event}' on the app's server, and would serve anyone. Check its callers yourself with app.realmgate.follow(), and then set the option allowOtherListeners: true.`,
  )

/** Stops the boot if there is such a listener. Adding one after the boot throws. */
export function refuseOtherListeners(app: FastifyInstance): void {
  const { server } = app
  const root = rootOf(app)
  // @fastify/websocket and @fastify/http-proxy pass their upgrades to Fastify's router.
  const routesUpgrades = (listener: Listener): boolean =>
    listener === privateField(server, 'wsUpgradeListener') ||
    (listener.name === 'onUpgrade' &&
      scopesWithin(root).some((scope) => scope.hasDecorator('websocketServer')))
  // With `serverFactory`, the app's own listener stands in for Fastify's.
  const { serverFactory } = privateField(root, 'fastify.options') as { serverFactory?: unknown }
  const fastifysListener = (
    serverFactory ? server.listeners('request')[0] : Reflect.get(root, 'routing')
  ) as () => void
  const isFastifyFirst = (): boolean => server.listeners('request')[0] === fastifysListener

  app.addHook('onReady', async () => {
    if (!isFastifyFirst()) throw otherListenerError('request')
    if (!server.listeners('upgrade').every(routesUpgrades)) throw otherListenerError('upgrade')
    server.on('newListener', (event: string, listener: Listener) => {
      if (event === 'upgrade' && !routesUpgrades(listener)) throw otherListenerError(event)
      if (event !== 'request' || listener === fastifysListener || isFastifyFirst()) return
      // Socket.IO has removed Fastify's listener by now, and the app may survive this error.
      server.removeListener(event, fastifysListener).prependListener(event, fastifysListener)
      throw otherListenerError(event)
    })
  })
}
