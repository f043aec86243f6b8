// Random apps against a reference model that shares no code with the plugin, over a real socket.
import { Agent, request } from 'node:http'
import fc from 'fast-check'
import Fastify from 'fastify'
import t from 'tap'
import realmgate, { requireRole } from '../../src/index.js'
import { bearer } from '../support/app.js'
import { roles, startRealm } from '../support/issuer.js'

const realm = await startRealm(t)
const callers = [
  { token: undefined },
  { token: await realm.token({ exp: 1 }), bad: true },
  ...(await Promise.all([[], ['A'], ['B'], ['A', 'B']].map(async (held) => ({ token: await realm.token(roles(...held)), roles: held })))),
]

const maybe = (arbitrary, odds = 2) => fc.oneof({ arbitrary: fc.constant(undefined), weight: odds }, arbitrary)
const role = fc.constantFrom('A', 'B')
const word = fc.constantFrom('admin', 'api', 'x')
const access = fc.oneof(fc.constantFrom('public', 'optional', 'authenticated', 'deny'), {
  arbitrary: role.map((name) => ({ role: name })),
  weight: 2,
})
const route = fc.record({
  method: fc.constantFrom('GET', 'GET', 'POST', ['GET', 'POST']),
  segments: fc.array(fc.oneof({ arbitrary: word, weight: 4 }, fc.constant(':')), { maxLength: 2 }),
  wildcard: maybe(fc.constant(true), 5),
  access: maybe(access),
  guard: maybe(role, 4),
  scopes: fc.array(fc.record({ prefix: maybe(word, 1), hook: maybe(fc.tuple(fc.constantFrom('onRequest', 'preHandler'), role), 4) }), {
    maxLength: 2,
  }),
  early: maybe(fc.constant(true), 5),
})
// A rule starts from the path of some route, or hardly any app would boot.
const rule = fc.record({
  from: fc.nat(),
  keep: fc.nat(3),
  star: maybe(fc.nat(2), 4),
  deep: fc.nat(3),
  methods: maybe(fc.constantFrom(['GET'], ['POST']), 4),
  access,
  override: fc.boolean(),
})
const flags = ['caseSensitive', 'ignoreTrailingSlash', 'ignoreDuplicateSlashes', 'useSemicolonDelimiter', 'allowUnsafeRegex', 'compile']
const scenario = fc.record({
  routes: fc.array(route, { minLength: 1, maxLength: 5 }),
  rules: fc.array(rule, { maxLength: 3 }),
  defaultAccess: fc.constantFrom('authenticated', 'public', 'deny'),
  routerOptions: fc.record({ ...Object.fromEntries(flags.map((name) => [name, fc.boolean()])), maxParamLength: fc.constantFrom(3, 100) }),
  exposeHeadRoutes: fc.boolean(),
  seed: fc.nat(),
})

const ownSegments = ({ segments, wildcard }) => [
  ...segments.map((each, at) => (each === ':' ? `:p${at}` : each)),
  ...(wildcard ? ['*'] : []),
]
const segmentsOf = (route) => [...route.scopes.flatMap(({ prefix }) => prefix ?? []), ...ownSegments(route)]

function toRule({ from, keep, star, deep, ...rest }, routes) {
  const kept = segmentsOf(routes[from % routes.length])
    .filter((each) => each !== '*')
    .slice(0, deep ? keep : undefined)
  const segments = [...kept.map((each, at) => (at === star || each[0] === ':' ? '*' : each)), ...(deep ? ['**'] : [])]
  return { path: `/${segments.join('/')}`, access: rest.access, override: rest.override, ...(rest.methods && { methods: rest.methods }) }
}

// The model: a rule reaches a route if it is spelt the same, or fits every sample of the URLs that the route serves.
const samplesOf = (segments) =>
  (segments.at(-1) === '*' ? [[], ['q'], ['q', 'q', 'q', 'q', 'q']].map((tail) => [...segments.slice(0, -1), ...tail]) : [segments]).map(
    (each) => each.map((segment) => `/${segment}`).join(''),
  )
const toRegExp = (path) =>
  new RegExp(
    `^${path
      .split('/')
      .filter(Boolean)
      .map((each) => ({ '**': '(/[^/]+)*', '*': '/[^/]+' })[each] ?? `/${each}`)
      .join('')}$`,
  )
const weight = ({ path, methods }) =>
  path
    .split('/')
    .filter(Boolean)
    .map((each) => ({ '**': 0, '*': 2 })[each] ?? 3)
    .join('')
    .padEnd(9, '1') + (methods ? 1 : 0)

function listedAccess(route, method, { rules, defaultAccess }) {
  const segments = segmentsOf(route)
  const fitting = rules.filter(
    ({ path, methods }) =>
      (!methods || methods.includes(method === 'HEAD' ? 'GET' : method)) &&
      (path === `/${segments.join('/')}` || samplesOf(segments).every((url) => toRegExp(path).test(url))),
  )
  const holding = fitting.filter((rule) => !fitting.some((other) => other.override && weight(other) > weight(rule)))
  const all = [route.access, route.guard && !route.early && { role: route.guard }, ...holding.map((rule) => rule.access)].filter(Boolean)
  return all.length > 0 ? all : [defaultAccess]
}
const unseenAccess = (route) =>
  [route.early && route.guard, ...route.scopes.map(({ hook }) => hook?.[1])].filter(Boolean).map((name) => ({ role: name }))

const admits = (all, caller) =>
  all.every(
    (each) =>
      each === 'public' ||
      (each === 'optional'
        ? !caller.bad
        : each !== 'deny' && caller.roles !== undefined && (each === 'authenticated' || caller.roles.includes(each.role))),
  )

async function boot({ routes, rules, defaultAccess, routerOptions, exposeHeadRoutes }, ran) {
  const app = Fastify({ routerOptions, exposeHeadRoutes, forceCloseConnections: true })
  const declare = async (scope, route, [next, ...rest] = route.scopes) => {
    if (next)
      return scope.register(
        async (child) => declare(next.hook ? child.addHook(next.hook[0], requireRole(next.hook[1])) : child, route, rest),
        { prefix: next.prefix && `/${next.prefix}` },
      )
    scope.route({
      method: structuredClone(route.method),
      url: `/${ownSegments(route).join('/')}`,
      config: route.access ? { access: route.access } : {},
      preHandler: route.guard && requireRole(route.guard),
      handler: async () => String(ran.push(route)),
    })
  }
  try {
    for (const route of routes.filter(({ early }) => early)) await declare(app, route)
    await app.register(realmgate, { ...realm.options, rules, defaultAccess })
    for (const route of routes.filter(({ early }) => !early)) await declare(app, route)
    await app.ready()
    return app
  } catch (error) {
    await app.close()
    if (/^realmgate: /.test(error.message) || /already declared/.test(error.message)) return undefined
    throw error
  }
}

const SPELLINGS = [
  (url) => url.replace(/[a-z]/, (letter) => `%${letter.charCodeAt(0).toString(16)}`),
  (url) => url.toUpperCase(),
  (url) => `/${url}`,
  (url) => url.replaceAll('/', '//'),
  (url) => `${url}/`,
  (url) => `${url};a=b`,
  (url) => `${url}?next=/public`,
  (url) => `${url}#x`,
  (url) => `http://localhost${url}`,
  (url) => `/x/..${url}`,
  (url) => `/.${url}`,
  (url) => url.replace(/(.)\//, '$1%2F'),
  (url) => url.replace(/(.)\//, '$1\\'),
  (url) => `${url}%00`,
  (url) => `${url}%`,
]

const agent = new Agent({ keepAlive: true })
t.teardown(() => agent.destroy())
const send = (port, method, path, token) =>
  new Promise((resolve, reject) => {
    request({ agent, host: '127.0.0.1', port, method, path, headers: bearer(token) }, (response) =>
      response.resume().on('end', () => resolve(response.statusCode)),
    )
      .on('error', reject)
      .end()
  })

const concrete = (given) => ({ ...given, rules: given.rules.map((each) => toRule(each, given.routes)) })

t.test('no handler runs for a caller whom the model refuses, and routes() agrees with what is enforced', async (t) => {
  const seen = { apps: 0, withRules: 0, admitted: 0, oddlyAdmitted: 0, refused: 0 }
  await fc.assert(
    fc.asyncProperty(scenario.map(concrete), async (given) => {
      const ran = []
      const app = await boot(given, ran)
      if (!app) return
      try {
        await app.listen({ host: '127.0.0.1', port: 0 })
        const { port } = app.server.address()
        seen.apps++
        seen.withRules += Number(given.rules.length > 0)
        let turn = given.seed
        for (const route of given.routes) {
          const pattern = `/${segmentsOf(route).join('/')}`
          const url = pattern.replace(/:p\d/g, 'v').replace('*', 'w/w')
          const methods = [route.method].flat().flatMap((method) => (method === 'GET' && given.exposeHeadRoutes ? ['GET', 'HEAD'] : method))
          for (const method of methods) {
            const listed = app.realmgate.routes().find((each) => each.method === method && each.path === pattern)
            const hasTwin = given.routes.some((other) => other !== route && segmentsOf(other).join() === segmentsOf(route).join())
            if (!hasTwin && Boolean(listed) === Boolean(route.early)) throw new Error(`${method} ${pattern}: listed or not, wrongly`)
            const tries = [
              ...callers.map((caller) => [url, caller]),
              ...SPELLINGS.map((spell) => [spell(url), callers[turn++ % callers.length]]),
            ]
            for (const [path, caller] of tries) {
              ran.length = 0
              const status = await send(port, method, path, caller.token)
              const what = `${method} ${path} as ${JSON.stringify(caller.roles ?? caller.bad)} gave ${status}`
              const allows = (target) => admits([...listedAccess(target, method, given), ...unseenAccess(target)], caller)
              if (status >= 500 || (ran[0] && !allows(ran[0]))) throw new Error(what)
              seen[ran[0] ? (path === url ? 'admitted' : 'oddlyAdmitted') : 'refused']++
              if (path !== url || route.early || hasTwin) continue
              if (admits([listed.access].flat(), caller) !== admits(listedAccess(route, method, given), caller))
                throw new Error(`routes() disagrees: ${what}`)
              if (allows(route) && !ran[0]) throw new Error(`wrongly refused: ${what}`)
            }
          }
        }
      } finally {
        await app.close()
      }
    }),
    { seed: 20261220, numRuns: 200, endOnFailure: true },
  )
  t.ok(
    seen.apps > 50 && seen.withRules > 20 && seen.admitted > 250 && seen.oddlyAdmitted > 250 && seen.refused > 1000,
    JSON.stringify(seen),
  )
})

t.test('shuffling the rules changes nothing', async (t) => {
  let compared = 0
  const shuffled = scenario
    .map(concrete)
    .filter(({ rules }) => rules.length > 1)
    .chain((given) => fc.tuple(fc.constant(given), fc.shuffledSubarray(given.rules, { minLength: given.rules.length })))
  await fc.assert(
    fc.asyncProperty(shuffled, async ([given, rules]) => {
      const tables = []
      for (const order of [given.rules, rules, rules.toReversed()]) {
        const app = await boot({ ...given, rules: order }, [])
        tables.push(JSON.stringify(app?.realmgate.routes()))
        await app?.close()
      }
      compared += Number(tables[0] !== undefined)
      return new Set(tables).size === 1
    }),
    { seed: 20261220, numRuns: 100, endOnFailure: true },
  )
  t.ok(compared > 10, `${compared} apps booted`)
})
