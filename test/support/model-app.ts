// An app on the model of Keycloak, in virtual time.
import { ask as inject, guardedApp, handler, outcome } from './app.js'
import { keycloakModel } from './keycloak-model.js'
import { virtualTime } from './virtual-time.js'

export const [INACTIVE, UNAVAILABLE] = ['401 token_inactive', '503 issuer_unavailable']
/** The seconds within which a change counts, with the default options. */
export const WINDOW = 3

/** An `onRequest` hook. `inject` has no socket to close, so a request's signal closes its response. */
export async function closeWithSignal(request, reply) {
  const { signal } = request.raw._lightMyRequest
  if (signal?.aborted) reply.raw.destroy()
  else signal?.addEventListener('abort', () => reply.raw.destroy())
}

function declare(app) {
  app.addHook('onRequest', closeWithSignal)
  app.get('/', handler)
  app.get('/user', { config: { access: { role: 'USER', issuer: 'any' } } }, handler)
  app.get('/strict', { config: { access: { introspect: true } } }, handler)
  app.get(
    '/named/:name',
    {
      config: {
        access: {
          issuer: 'any',
          permissions: [{ resource: ({ params }) => params.name, scope: 'view' }],
        },
      },
    },
    handler,
  )
}

/** Options for `startWatching` that make every realm of the server a tenant. */
export const asTenants = ({ options: { audience, authorizedParties, introspection } }, server) => ({
  ...{
    issuer: undefined,
    audience: undefined,
    authorizedParties: undefined,
    introspection: undefined,
    watch: undefined,
  },
  tenants: {
    baseUrl: server.baseUrl,
    resolve: () => ({ audience, authorizedParties, introspection, watch: true }),
  },
})

/** An app that has been watching for some seconds. `before` sets Keycloak up, and may return other options. `extend` adds to the app. */
export async function startWatching(t, before = () => ({}), extend = () => undefined) {
  const time = virtualTime()
  t.teardown(time.stop)
  const server = keycloakModel()
  const realm = server.realm()
  const options = { ...realm.options, watch: true, ...before(realm, server) }
  const app = await guardedApp(t, options, async (app) => (await extend(app), declare(app)))
  await time.pass(2.5)
  const ask = (token, route = '/', more = {}) =>
    time.until(outcome(app, route, token, { concurrent: true, ...more }))

  /** Resolves to the status, or 'gave up', and the seconds that the caller waited. */
  async function timed(token, route = '/', { giveUpSeconds, ...more } = {}) {
    const [beganAtMs, controller] = [performance.now(), new AbortController()]
    const timer =
      giveUpSeconds !== undefined && setTimeout(() => controller.abort(), giveUpSeconds * 1000)
    const status = await inject(app, route, token, { ...more, signal: controller.signal }).then(
      ({ statusCode }) => statusCode,
      () => 'gave up',
    )
    clearTimeout(timer)
    return { status, seconds: (performance.now() - beganAtMs) / 1000 }
  }

  /** Which of these tokens, by name, cost a call. */
  async function rechecked(tokens) {
    const names = []
    for (const [name, token] of Object.entries(tokens)) {
      const calls = server.count('introspect')
      await ask(token)
      if (server.count('introspect') > calls) names.push(name)
    }
    return names
  }

  /** The code of the refusal, or 'ok', for each token. It is quicker than requests are. */
  const verifyAll = (tokens) =>
    time.until(
      Promise.all(
        tokens.map((token) =>
          app.realmgate.verify(token).then(
            () => 'ok',
            ({ code }) => code,
          ),
        ),
      ),
    )
  const logged = (text) => app.logs.filter(({ msg }) => msg.includes(text))
  return {
    time,
    server,
    realm,
    app,
    ask,
    timed,
    rechecked,
    verifyAll,
    logged,
    ann: realm.user(),
    bob: realm.user(),
  }
}

export const many = (count, make) => Array.from({ length: count }, (_, index) => make(index))

/** A `delay` for one kind of call. */
export const slow = (slowKind, ms) => (kind) => (kind === slowKind ? ms : 0)
export const statusesOf = (results) => new Set(results.map(({ status }) => status))
