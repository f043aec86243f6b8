// An app with the browser plugin on Keycloak or its model, and a visitor who keeps cookies, without a browser.
import { createHash } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import fastifyCookie from '@fastify/cookie'
import websocket from '@fastify/websocket'
import browser from '../../src/browser/index.js'
import { ask, guardedApp, handler } from './app.js'
import { authorize, cookieJar } from './login-form.js'
import { audienceMapper } from './realms.js'

export const APP = 'https://app.example'
export const FRONT = 'https://front.example'
export const SECRET = 'o'.repeat(32)
export const PAGE = {
  accept: 'text/html',
  'sec-fetch-mode': 'navigate',
  'sec-fetch-dest': 'document',
}

/** Of 22 characters each, which do not compress. */
export const manyRoles = (count) =>
  Array.from({ length: count }, (_, index) =>
    createHash('md5').update(String(index)).digest('base64url'),
  )

/** Holds back Keycloak's responses to refreshes, which it has made by then. Returns a function that lets them through. */
export function holdRefreshes(network) {
  const { send } = network
  let release
  const held = new Promise((resolve) => (release = resolve))
  network.send = async (url, init) => {
    const response = await send(url, init)
    if (String(init.body).includes('grant_type=refresh_token')) await held
    return response
  }
  return () => {
    network.send = send
    release()
  }
}

export const webClient = (clientId, more) => ({
  clientId,
  secret: 'secret',
  redirectUris: [`${APP}/auth/callback`],
  protocolMappers: [audienceMapper],
  ...more,
})

/** `network` sees, and can replace, each call to Keycloak. */
export async function browserApp(t, realm, options = {}, mainOptions = {}, prepare = () => {}) {
  const usualSend = realm.options.fetch ?? fetch
  const network = { refreshes: 0, send: usualSend, pendingRefresh: undefined }
  function watched(url, init) {
    const response = network.send(url, init)
    if (String(init.body).includes('grant_type=refresh_token')) {
      network.refreshes++
      const clear = () => void (network.pendingRefresh = undefined)
      network.pendingRefresh = response.then(clear, clear)
    }
    return response
  }
  // Tests move our clock forward, and not Keycloak's.
  const main = {
    ...realm.options,
    internalUrl: realm.issuer.replace('localhost', '127.0.0.1'),
    logoutClients: ['web'],
    resourceUrl: APP,
    fetch: watched,
    ...mainOptions,
  }
  const app = await guardedApp(t, main, async (app) => {
    prepare(app)
    await app.register(fastifyCookie).register(websocket)
    await app.register(browser, {
      clientId: 'web',
      clientSecret: 'secret',
      appUrl: APP,
      cookieSecrets: [SECRET],
      frontendOrigins: [FRONT],
      forbiddenPage: '/sorry',
      ...options,
    })
    app
      .get('/me', handler)
      .post('/me', handler)
      .get('/socket', { websocket: true }, (socket) => socket.close())
    app.get('/cached', (_, reply) =>
      reply.setCookie('own', '1').header('cache-control', 'public, max-age=60').send(),
    )
    app.post(
      '/described',
      {
        schema: { response: { '4xx': { type: 'object', properties: { message: {}, code: {} } } } },
      },
      handler,
    )
    app.get('/open', { config: { access: 'public' } }, async (request) =>
      request.requirePrincipal(),
    )
    for (const [path, access] of Object.entries({
      '/admin': { role: 'ADMIN' },
      '/sorry': { role: 'ADMIN' },
      '/dpop': { dpop: true },
      '/gold': { acr: ['gold'] },
      '/feed': 'optional',
      '/recent': { maxAgeSeconds: 2, scopes: ['phone'] },
      '/address': { scopes: ['address'] },
      '/unheard-of': { scopes: ['unheard-of'] },
      ...(main.introspection && { '/live': { introspect: true } }),
    })) {
      app.get(path, { config: { access } }, handler)
    }
  })
  const [jar, atKeycloak] = [cookieJar(), cookieJar()]
  const visit = async (route, headers) => {
    const response = await ask(app, route, undefined, {
      headers: { cookie: jar.header(), ...headers },
    })
    jar.keep([response.headers['set-cookie'] ?? []].flat())
    // On a busy machine Keycloak may be slow, and the new cookie then comes with a later response.
    if (!network.pendingRefresh || network.send !== usualSend || options.store) return response
    await network.pendingRefresh
    await sleep(100)
    return visit(route, headers)
  }
  const start = async (username, query = '') => {
    const back = await authorize(
      (await visit(`/auth/login${query}`)).headers.location,
      username,
      atKeycloak,
    )
    return back.pathname + back.search
  }
  const status = async (route, headers) => {
    const response = await visit(route, headers)
    const { statusCode, headers: answered, body } = response
    if (statusCode < 400) return [statusCode, answered.location].filter(Boolean).join(' ')
    return answered['content-type'].startsWith('text/html')
      ? `page ${/<small>([^<]*)/.exec(body)[1]}`
      : `${statusCode} ${response.json().code}`
  }
  /** Goes to a page as a browser would, signing in if Keycloak asks. Gives where that ends, and each request to Keycloak's login page. */
  async function follow(route, username, trips = []) {
    const result = await status(route, PAGE)
    if (!result.startsWith('302 ')) return { path: route, result, trips }
    let next = new URL(result.slice(4))
    if (next.origin !== APP) {
      if (trips.push(Object.fromEntries(next.searchParams)) > 4) {
        throw new Error('it goes round in circles')
      }
      next = await authorize(next, username, atKeycloak)
    }
    return follow(next.pathname + next.search, username, trips)
  }
  return {
    app,
    jar,
    atKeycloak,
    network,
    visit,
    start,
    status,
    follow,
    signIn: async (username, query) => visit(await start(username, query)),
  }
}

/** Whether Keycloak's session has ended. The prompt would make it ask in any case. */
export async function asksPassword({ atKeycloak, visit }) {
  const { location } = (await visit('/auth/login')).headers
  return (await atKeycloak.fetch(location.replace('prompt=login', ''))).status === 200
}
