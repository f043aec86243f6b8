// Random apps against a reference model that shares no code with the plugin, over a real socket.
import { Agent, request } from 'node:http'
import { FastifyOtelInstrumentation } from '@fastify/otel'
import fc from 'fast-check'
import Fastify from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import t from 'tap'
import realmgate, { requireAccess, requireRole } from '../../../src/index.js'
import { bearer } from '../../support/app.js'
import { roles, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
const callers = [
  { token: undefined },
  { token: await realm.token({ exp: 1 }), bad: true },
  ...(await Promise.all([[], ['A'], ['B'], ['A', 'B']].map(signedIn))),
]

// Each name can be held in four ways. They go together in no caller, so that one way cannot pass for another.
async function signedIn(held, at, all) {
  const [member, boss, permitted] = [
    all[(at + 1) % 4],
    all[(at + 1) % 4].slice(at % 2),
    all[3 - at],
  ]
  const organization = Object.fromEntries(
    member.map((name) => [name, roles(...(boss.includes(name) ? ['A'] : []))]),
  )
  const token = await realm.token({ ...roles(...held), organization })
  return { token, roles: held, member, boss, permitted }
}
async function keycloak(url, init) {
  const { subject_token, permission } = Object.fromEntries(new URLSearchParams(init.body))
  if (!permission) return fetch(url, init)
  const [rsname, scope] = permission.split('#')
  const isGranted = callers.find(({ token }) => token === subject_token).permitted.includes(rsname)
  return isGranted
    ? Response.json([{ rsid: rsname, rsname, scopes: [scope] }])
    : Response.json({ error: 'access_denied' }, { status: 403 })
}
const options = {
  ...realm.options,
  authorizedParties: ['web'],
  introspection: { clientId: 'api', clientSecret: 'secret' },
  fetch: keycloak,
}

const maybe = (arbitrary, odds = 2) =>
  fc.oneof({ arbitrary: fc.constant(undefined), weight: odds }, arbitrary)
const role = fc.constantFrom('A', 'B')
const word = fc.constantFrom('admin', 'api', 'x')
const text = fc.oneof(
  role,
  fc.constantFrom(
    ({ headers }) => headers['x-a'],
    () => 'B',
    () => undefined,
  ),
)
const field = fc.oneof(
  role.map((name) => ({ role: name })),
  text.map((alias) => ({ organization: { alias } })),
  text.map((alias) => ({ organization: { alias, role: 'A' } })),
  fc
    .array(text, { minLength: 1, maxLength: 2 })
    .map((names) => ({ permissions: names.map((resource) => ({ resource, scope: 'view' })) })),
  role.map((name) => checkFor(name)),
)
const fields = fc
  .array(field, { minLength: 1, maxLength: 2 })
  .map((some) => Object.assign({}, ...some))
const requirement = fc.oneof(
  fields,
  fc.array(fields, { minLength: 2, maxLength: 2 }).map((anyOf) => ({ anyOf })),
)
const access = fc.oneof(
  fc.constantFrom('public', 'optional', 'authenticated', 'deny'),
  role.map((name) => ({ role: name })),
  requirement,
)
const route = fc.record({
  method: fc.constantFrom('GET', 'GET', 'POST', ['GET', 'POST']),
  segments: fc.array(fc.oneof({ arbitrary: word, weight: 4 }, fc.constant(':')), { maxLength: 2 }),
  wildcard: maybe(fc.constant(true), 5),
  access: maybe(access),
  guard: maybe(role, 3),
  // Whether its roles are asked for by a check, which waits for the body.
  byCheck: fc.boolean(),
  outside: maybe(fc.constant(true), 4),
  scopes: fc.array(
    fc.record({
      prefix: maybe(word, 1),
      hook: maybe(fc.tuple(fc.constantFrom('onRequest', 'preHandler'), role), 4),
    }),
    {
      maxLength: 2,
    },
  ),
  early: maybe(fc.constant(true), 5),
})
// A rule starts from the path of some route, or hardly any app would boot.
const rule = fc.record({
  from: fc.nat(),
  keep: fc.nat(3),
  star: maybe(fc.nat(2), 4),
  deep: fc.nat(2),
  methods: maybe(fc.constantFrom(['GET'], ['POST']), 4),
  access,
  override: fc.boolean(),
})
const STAGES = ['onRequest', 'preParsing', 'preValidation', 'preHandler']
const flags = [
  'caseSensitive',
  'ignoreTrailingSlash',
  'ignoreDuplicateSlashes',
  'useSemicolonDelimiter',
  'allowUnsafeRegex',
  'compile',
]
const scenario = fc.record({
  routes: fc.array(route, { minLength: 1, maxLength: 5 }),
  rules: fc.array(rule, { maxLength: 3 }),
  catchAll: maybe(fc.constantFrom('public', 'public', 'authenticated'), 1),
  // The app's own plugin around ours: a plain one makes a scope, which the routes marked `outside` lie beside.
  wrapper: maybe(fc.constantFrom('plain', 'fastify-plugin'), 1),
  tracer: maybe(fc.constantFrom('before', 'after'), 1),
  cache: maybe(
    fc.record({
      stage: fc.constantFrom(...STAGES),
      order: fc.constantFrom('before', 'after'),
      raw: fc.boolean(),
    }),
    1,
  ),
  defaultAccess: fc.constantFrom('authenticated', 'public', 'deny'),
  routerOptions: fc.record({
    ...Object.fromEntries(flags.map((name) => [name, fc.boolean()])),
    maxParamLength: fc.constantFrom(3, 100),
  }),
  exposeHeadRoutes: fc.boolean(),
  seed: fc.nat(),
})

const ownSegments = ({ segments, wildcard }) => [
  ...segments.map((each, at) => (each === ':' ? `:p${at}` : each)),
  ...(wildcard ? ['*'] : []),
]
const segmentsOf = (route) => [
  ...route.scopes.flatMap(({ prefix }) => prefix ?? []),
  ...ownSegments(route),
]

function toRule({ from, keep, star, deep, ...rest }, routes) {
  const kept = segmentsOf(routes[from % routes.length])
    .filter((each) => each !== '*')
    .slice(0, deep ? keep : undefined)
  const segments = [
    ...kept.map((each, at) => (at === star || each[0] === ':' ? '*' : each)),
    ...(deep ? ['**'] : []),
  ]
  return {
    path: `/${segments.join('/')}`,
    access: rest.access,
    override: rest.override,
    ...(rest.methods && { methods: rest.methods }),
  }
}

// The model: a rule reaches a route if it is spelt the same, or fits every sample of the URLs that the route serves.
const samplesOf = (segments) =>
  (segments.at(-1) === '*'
    ? [[], ['q'], ['q', 'q', 'q', 'q', 'q']].map((tail) => [...segments.slice(0, -1), ...tail])
    : [segments]
  ).map((each) => each.map((segment) => `/${segment}`).join(''))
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

const isOutside = (route, { wrapper }) => wrapper === 'plain' && route.outside

function listedAccess(route, method, given) {
  const { rules, defaultAccess } = given
  // Beside the plugin's scope nobody can be recognised.
  if (isOutside(route, given)) {
    return [[undefined, 'public', 'optional'].includes(route.access) ? 'public' : 'deny']
  }
  const segments = segmentsOf(route)
  const fitting = rules.filter(
    ({ path, methods }) =>
      (!methods || methods.includes(method === 'HEAD' ? 'GET' : method)) &&
      (path === `/${segments.join('/')}` ||
        samplesOf(segments).every((url) => toRegExp(path).test(url))),
  )
  const holding = fitting.filter(
    (rule) => !fitting.some((other) => other.override && weight(other) > weight(rule)),
  )
  const all = [
    route.access,
    route.guard && { role: route.guard },
    ...holding.map((rule) => rule.access),
  ].filter(Boolean)
  return all.length > 0 ? all : [defaultAccess]
}
const hookAccess = (route) => route.scopes.flatMap(({ hook }) => (hook ? { role: hook[1] } : []))
// What an early answer is known to get past: a guard that is wrapped before we could see it.
/** A cache that answers before such a requirement is refused, whoever calls. */
const readsRequest = ({ check, organization, permissions = [], anyOf = [] }) =>
  [check, organization?.alias, ...permissions.map(({ resource }) => resource)].some(
    (each) => typeof each === 'function',
  ) || anyOf.some(readsRequest)
const hiddenFromEarlyAnswers = (route, { tracer }) =>
  tracer === 'after' && route.scopes.some(({ hook }) => hook)

/** Whether a rule such as `/a/*` stops above the route, and the catch-all then lets in whom that rule would refuse. */
const isLeftToCatchAll = (route, method, given) =>
  !route.access &&
  !route.guard &&
  hookAccess(route).length === 0 &&
  given.catchAll === 'public' &&
  listedAccess(route, method, { rules: given.rules.slice(0, -1), defaultAccess: 'none' }).join() ===
    'none' &&
  given.rules.some(
    (rule) =>
      !/(\*\*|^\/)$/.test(rule.path) &&
      !admits([rule.access], callers[0]) &&
      listedAccess(route, method, {
        rules: [{ ...rule, path: `${rule.path}/**` }],
        defaultAccess: 'public',
      }).join() !== 'public',
  )

const HEADERS = { 'x-a': 'A' }
const nameIn = (text) => (typeof text === 'string' ? text : text({ headers: HEADERS }))
const holds = ({ role, check, organization, permissions = [], anyOf }, caller) =>
  (!role || caller.roles.includes(role)) &&
  (!check || check({ hasRole: (name) => caller.roles.includes(name) })) &&
  (!organization ||
    caller[organization.role ? 'boss' : 'member'].includes(nameIn(organization.alias))) &&
  permissions.every(({ resource }) => caller.permitted.includes(nameIn(resource))) &&
  (!anyOf || anyOf.some((choice) => holds(choice, caller)))
const admits = (all, caller) =>
  all.every(
    (each) =>
      each === 'public' ||
      (each === 'optional'
        ? !caller.bad
        : each !== 'deny' &&
          caller.roles !== undefined &&
          (each === 'authenticated' || holds(each, caller))),
  )

const checkFor = (name) => ({ check: (principal) => principal.hasRole(name) })

async function boot(given, ran) {
  const { routes, rules, defaultAccess, routerOptions, exposeHeadRoutes, wrapper, tracer, cache } =
    given
  const app = Fastify({ routerOptions, exposeHeadRoutes, forceCloseConnections: true })
  const declare = async (scope, route, [next, ...rest] = route.scopes) => {
    if (next) {
      return scope.register(
        async (child) =>
          declare(
            next.hook ? child.addHook(next.hook[0], requireRole(next.hook[1])) : child,
            route,
            rest,
          ),
        { prefix: next.prefix && `/${next.prefix}` },
      )
    }
    const access =
      route.byCheck && Object.keys(route.access ?? {}).join() === 'role'
        ? checkFor(route.access.role)
        : route.access
    scope.route({
      method: structuredClone(route.method),
      url: `/${ownSegments(route).join('/')}`,
      config: { index: routes.indexOf(route), ...(access && { access }) },
      preHandler:
        route.guard &&
        (route.byCheck ? requireAccess(checkFor(route.guard)) : requireRole(route.guard)),
      handler: async () => String(ran.push(route)),
    })
  }
  // It answers when asked to, and names the route that it answers for.
  const answer = (request, reply, ...rest) => {
    const { index } = request.routeOptions.config
    if (!request.headers['x-cached'] || index === undefined) return rest.at(-1)()
    if (cache.raw) {
      reply.raw.writeHead(200, { 'x-route': index }).end()
    } else reply.header('x-route', index).send()
  }
  const addOthers = async (scope, order) => {
    if (tracer === order) await scope.register(new FastifyOtelInstrumentation().plugin())
    if (cache?.order === order) scope.addHook(cache.stage, answer)
  }
  const declareAll = async (scope, early, outside) => {
    for (const route of routes) {
      if (Boolean(route.early) === early && Boolean(isOutside(route, given)) === outside) {
        await declare(scope, route)
      }
    }
  }
  let guarded
  const plugin = async (scope) => {
    await declareAll(scope, true, false)
    await addOthers(scope, 'before')
    await scope.register(realmgate, { ...options, rules, defaultAccess })
    await addOthers(scope, 'after')
    await declareAll(scope, false, false)
    guarded = scope
  }
  try {
    await declareAll(app, true, true)
    await (wrapper
      ? app.register(wrapper === 'plain' ? plugin : fastifyPlugin(plugin))
      : plugin(app))
    await declareAll(app, false, true)
    await app.ready()
    return { app, listing: guarded.realmgate.routes() }
  } catch (error) {
    await app.close()
    if (/^realmgate: /.test(error.message) || /already declared/.test(error.message)) {
      return { mistake: error.message }
    }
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
const send = (port, method, path, token, headers) =>
  new Promise((resolve, reject) => {
    request(
      {
        agent,
        host: '127.0.0.1',
        port,
        method,
        path,
        headers: { ...bearer(token), ...HEADERS, ...headers },
      },
      (response) => response.resume().on('end', () => resolve(response)),
    )
      .on('error', reject)
      .end()
  })

/** A bare route just beneath the one that the first rule starts from. */
const beneath = ({ routes, rules }) =>
  rules.slice(0, 1).map(({ from }) => {
    const { method, segments, scopes } = routes[from % routes.length]
    return {
      method,
      segments: [...segments, 'deep'],
      scopes: scopes.map(({ prefix }) => ({ prefix })),
    }
  })

const concrete = (given) => ({
  ...given,
  // A guard where no plugin is registered is an error of the server, which other tests cover.
  routes: [...given.routes, ...(given.catchAll ? beneath(given) : [])].map((route) =>
    isOutside(route, given)
      ? { ...route, guard: undefined, scopes: route.scopes.map(({ prefix }) => ({ prefix })) }
      : route,
  ),
  rules: [
    ...given.rules.map((each) => toRule(each, given.routes)),
    ...(given.catchAll ? [{ path: '/**', access: given.catchAll }] : []),
  ],
})

t.test(
  'no handler runs for a caller whom the model refuses, and routes() agrees with what is enforced',
  async (t) => {
    const seen = {
      apps: 0,
      withRules: 0,
      admitted: 0,
      oddlyAdmitted: 0,
      refused: 0,
      cached: 0,
      withheld: 0,
      outside: 0,
      tooNarrow: 0,
      traced: 0,
      byOrganization: 0,
      byPermission: 0,
    }
    await fc.assert(
      fc.asyncProperty(scenario.map(concrete), async (given) => {
        const ran = []
        const { app, listing, mistake = '' } = await boot(given, ran)
        seen.outside += Number(mistake.includes("outside the plugin's scope"))
        seen.tooNarrow += Number(mistake.includes('does not match it, so it is public'))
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
            const methods = [route.method]
              .flat()
              .flatMap((method) =>
                method === 'GET' && given.exposeHeadRoutes ? ['GET', 'HEAD'] : method,
              )
            for (const method of methods) {
              const listed = listing.find((each) => each.method === method && each.path === pattern)
              const hasTwin = given.routes.some(
                (other) => other !== route && segmentsOf(other).join() === segmentsOf(route).join(),
              )
              if (!hasTwin && Boolean(listed) === Boolean(isOutside(route, given))) {
                throw new Error(`${method} ${pattern}: listed or not, wrongly`)
              }
              if (listed && !hasTwin && isLeftToCatchAll(route, method, given)) {
                throw new Error(`${pattern}: left to the catch-all`)
              }
              seen.traced += Number(Boolean(listed && given.tracer && route.guard))
              const allows = (target, caller) =>
                admits([...listedAccess(target, method, given), ...hookAccess(target)], caller)
              for (const caller of given.cache && !hasTwin && !isOutside(route, given)
                ? callers
                : []) {
                const { statusCode, headers } = await send(port, method, url, caller.token, {
                  'x-cached': '1',
                })
                const target = given.routes[headers['x-route']]
                const mayLeave =
                  target && hiddenFromEarlyAnswers(target, given)
                    ? admits(listedAccess(target, method, given), caller)
                    : target && allows(target, caller)
                const mustLeave =
                  allows(route, caller) &&
                  !listedAccess(route, method, given).some(readsRequest) &&
                  !(route.byCheck && (route.guard || route.access?.role))
                if (statusCode >= 500 || (target ? !mayLeave : mustLeave)) {
                  throw new Error(
                    `the cache's ${method} ${url} as ${JSON.stringify(caller.roles ?? caller.bad)} gave ${statusCode}`,
                  )
                }
                seen[target ? 'cached' : 'withheld']++
              }
              const tries = [
                ...callers.map((caller) => [url, caller]),
                ...SPELLINGS.map((spell) => [spell(url), callers[turn++ % callers.length]]),
              ]
              for (const [path, caller] of tries) {
                ran.length = 0
                const status = (await send(port, method, path, caller.token)).statusCode
                const what = `${method} ${path} as ${JSON.stringify(caller.roles ?? caller.bad)} gave ${status}`
                if (status >= 500 || (ran[0] && !allows(ran[0], caller))) throw new Error(what)
                seen[ran[0] ? (path === url ? 'admitted' : 'oddlyAdmitted') : 'refused']++
                const asked = ran[0] ? JSON.stringify(listedAccess(ran[0], method, given)) : ''
                seen.byOrganization += Number(asked.includes('organization'))
                seen.byPermission += Number(asked.includes('permissions'))
                if (path !== url || !listed || hasTwin) continue
                // A tracer that comes later wraps a scope's hooks before we see them.
                const hooks = given.tracer === 'after' && !route.early ? [] : hookAccess(route)
                if (
                  admits([listed.access].flat(), caller) !==
                  admits([...listedAccess(route, method, given), ...hooks], caller)
                ) {
                  throw new Error(`routes() disagrees: ${what}`)
                }
                if (allows(route, caller) && !ran[0]) throw new Error(`wrongly refused: ${what}`)
              }
            }
          }
        } finally {
          await app.close()
        }
      }),
      { seed: 20261220, numRuns: 160, endOnFailure: true },
    )
    const least = {
      apps: 50,
      withRules: 20,
      admitted: 250,
      oddlyAdmitted: 250,
      refused: 1000,
      cached: 50,
      withheld: 50,
      outside: 2,
      tooNarrow: 2,
      traced: 10,
      byOrganization: 20,
      byPermission: 20,
    }
    t.same(
      Object.keys(least).filter((name) => seen[name] < least[name]),
      [],
      JSON.stringify(seen),
    )
  },
)

t.test('shuffling the rules changes nothing', async (t) => {
  let compared = 0
  const shuffled = scenario
    .map(concrete)
    .filter(({ rules }) => rules.length > 1)
    .chain((given) =>
      fc.tuple(
        fc.constant(given),
        fc.shuffledSubarray(given.rules, { minLength: given.rules.length }),
      ),
    )
  await fc.assert(
    fc.asyncProperty(shuffled, async ([given, rules]) => {
      const tables = []
      for (const order of [given.rules, rules, rules.toReversed()]) {
        const { app, listing } = await boot({ ...given, rules: order }, [])
        tables.push(JSON.stringify(listing))
        await app?.close()
      }
      compared += Number(tables[0] !== undefined)
      return new Set(tables).size === 1
    }),
    { seed: 20261220, numRuns: 50, endOnFailure: true },
  )
  t.ok(compared > 10, `${compared} apps booted`)
})
