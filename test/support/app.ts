import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import realmgate from '../../src/index.js'

const emitted = []
// In place of Node's own listener, which would print them.
process.removeAllListeners('warning').on('warning', (warning) => emitted.push(warning))

/** Gives a function that tells our process warnings from now on, each as its code and message. */
export async function watchWarnings() {
  await sleep(0)
  const from = emitted.length
  return async () => {
    await sleep(0)
    return emitted
      .slice(from)
      .flatMap(({ code, message }) => (code?.startsWith('REALMGATE_') ? `${code} ${message}` : []))
  }
}

/** A Fastify instance whose log lines collect in `app.logs`. */
export function bareApp(t, serverOptions = {}) {
  const logs = []
  const app = Fastify({
    forceCloseConnections: true,
    logger: { stream: { write: (line) => logs.push(JSON.parse(line)) } },
    ...serverOptions,
  })
  t.teardown(() => app.close())
  app.decorate('logs', logs)
  app.decorate('handled', [])
  return app
}

/** A handler that records that it ran. */
export async function handler(request) {
  request.server.handled.push(`${request.method} ${request.routeOptions.url}`)
  return { principal: request.principal }
}

/** The plugin and the given routes; without any, `GET /` with the default access. */
export async function guardedApp(
  t,
  options,
  declare = (app) => app.get('/', handler),
  serverOptions = {},
) {
  const app = bareApp(t, serverOptions)
  await app.register(realmgate, options)
  await declare(app)
  await app.ready()
  return app
}

export const bearer = (token) => (token === undefined ? {} : { authorization: `Bearer ${token}` })

/** `route` is a path, or a method and a path. */
export async function ask(app, route, token, more = {}) {
  const [url, method = 'GET'] = route.split(' ').reverse()
  return app.inject({ method, url, ...more, headers: { ...bearer(await token), ...more.headers } })
}

/** `'ok'`, or the status and code of the refusal. Throws if a handler ran for a refused request. */
export async function outcome(app, route, token, more) {
  const settled = await token
  const before = app.handled.length
  const response = await ask(app, route, settled, more)
  if (response.statusCode < 300) return 'ok'
  if (app.handled.length > before && !more?.concurrent) {
    throw new Error(`the handler of ${route} ran, and the answer was ${response.statusCode}`)
  }
  return [response.statusCode, response.body && response.json().code].filter(Boolean).join(' ')
}

/** A token is cached at its second use, so this makes two requests. Both must have the same outcome. */
export async function outcomeOnceCached(app, route, token) {
  const [first, second] = [await outcome(app, route, token), await outcome(app, route, token)]
  if (first !== second) throw new Error(`first ${first}, then ${second}`)
  return second
}

export const lastRefusal = (app) => app.logs.findLast(({ msg }) => msg === 'realmgate: refused')

/** Stops `Date.now()`, which then moves only when told to. Timers run as ever. */
export function controlClock(t) {
  const real = Date.now
  let nowMs = Math.floor(real() / 1000) * 1000
  Date.now = () => nowMs
  t.teardown(() => void (Date.now = real))
  return { advance: (seconds) => void (nowMs += seconds * 1000) }
}

/** Waits until `probe` gives something truthy. The limit only keeps a broken run from hanging. */
export async function until(probe, seconds = 30) {
  const deadline = performance.now() + seconds * 1000
  for (;;) {
    const result = await probe()
    if (result) return result
    if (performance.now() > deadline) throw new Error(`still not so after ${seconds} s: ${probe}`)
    await sleep(20)
  }
}

export const times = (count, make) =>
  Promise.all(Array.from({ length: count }, (_, index) => make(index)))
