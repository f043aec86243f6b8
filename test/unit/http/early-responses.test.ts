// Hooks that answer before the handler: caches, middleware and CORS.
import { EventEmitter, once } from 'node:events'
import { get } from 'node:http'
import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import caching from '@fastify/caching'
import cors from '@fastify/cors'
import fastifyExpress from '@fastify/express'
import middie from '@fastify/middie'
import { FastifyOtelInstrumentation } from '@fastify/otel'
import express from 'express'
import t from 'tap'
import realmgate, { requireAccess, requireRole } from '../../../src/index.js'
import {
  ask,
  bareApp,
  bearer,
  guardedApp,
  handler,
  lastRefusal,
  outcome,
} from '../../support/app.js'
import { roles, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
const [ann, bob, admin] = await Promise.all(
  [{ sub: 'ann' }, { sub: 'bob' }, roles('ADMIN')].map((claims) => realm.token(claims)),
)
const isOwner = { check: async (principal, request) => principal.subject === request.params.id }

async function listening(app) {
  const url = await app.listen({ host: '127.0.0.1', port: 0 })
  return (path, token, init = {}) =>
    fetch(url + path, {
      redirect: 'manual',
      ...init,
      headers: { ...bearer(token), ...init.headers },
    })
}

const SECRET = { 'x-secret': 'of ann' }
const ANSWERS = {
  send: (reply) => reply.headers(SECRET).send('of ann'),
  stream: (reply) => reply.headers(SECRET).send(Readable.from(['of ', 'ann'])),
  'not modified': (reply) => reply.code(304).headers(SECRET).send(),
  redirect: (reply) => reply.headers(SECRET).redirect('/signed/of-ann'),
  'raw end': (reply) => reply.raw.setHeader('x-secret', 'of ann').end('of ann'),
  'raw pipe': (reply) =>
    Readable.from(['of ', 'ann']).pipe(reply.hijack().raw.writeHead(200, SECRET)),
}
const placesOf = (access) => ({
  'config.access': (scope) => scope.get('/users/:id', { config: { access } }, handler),
  'a guard': (scope) => scope.get('/users/:id', { preHandler: requireAccess(access) }, handler),
  "a scope's guard": (scope) =>
    scope.addHook('preHandler', requireAccess(access)).get('/users/:id', handler),
})
const PLACES = placesOf(isOwner)
const STAGES = ['onRequest', 'preValidation', 'preHandler']

async function behindCache(t, stage, declare) {
  const decisions = []
  const app = bareApp(t)
  await app.register(cors)
  app.addHook(stage, (request, reply) => void ANSWERS[request.query.how](reply))
  await app.register(realmgate, {
    ...realm.options,
    onDecision: ({ allowed }) => decisions.push(allowed),
  })
  return { app, decisions, get: await listening(app.register(async (scope) => declare(scope))) }
}

for (const [place, declare] of Object.entries(placesOf({ role: 'ADMIN' }))) {
  t.test(`a cache before a role in ${place} answers only those who have it`, async (t) => {
    for (const stage of STAGES) {
      const { app, decisions, get } = await behindCache(t, stage, declare)
      for (const how of Object.keys(ANSWERS)) {
        const own = await get(`/users/ann?how=${how}`, admin)
        t.same(
          [own.headers.get('x-secret'), await own.text(), decisions.at(-1)],
          ['of ann', own.ok ? 'of ann' : '', true],
          `${stage} ${how}`,
        )
        const other = await get(`/users/ann?how=${how}`, bob)
        t.same(
          [other.status, (await other.json()).code, decisions.at(-1)],
          [403, 'role_missing', false],
        )
        t.same(
          ['x-secret', 'location', 'access-control-allow-origin'].map((name) =>
            other.headers.get(name),
          ),
          [null, null, '*'],
        )
      }
      t.same(app.handled, [])
    }
  })
}

for (const [name, requirementWith] of Object.entries({
  check: (read) => ({ check: () => read() && true }),
  alias: (read) => ({ anyOf: [{ role: 'ADMIN' }, { organization: { alias: read } }] }),
})) {
  t.test(
    `a cache before a requirement's ${name} is refused, and that never runs out of order`,
    async (t) => {
      const read = () => t.fail('it ran without what a later hook would have loaded')
      for (const [place, declare] of Object.entries(placesOf(requirementWith(read)))) {
        for (const stage of STAGES) {
          const { app, get } = await behindCache(t, stage, declare)
          for (const how of Object.keys(ANSWERS)) {
            const { status, headers } = await get(`/users/ann?how=${how}`, admin)
            t.same([status, headers.get('x-secret')], [403, null], `${place} ${stage} ${how}`)
          }
          t.match(lastRefusal(app).hint, /such as a cache.* after the guard/)
        }
      }
    },
  )
}

t.test('a cache that comes after a check answers those whom the check admits', async (t) => {
  const cache = async (_request, reply) => reply.send('cached')
  const app = await guardedApp(t, realm.options, (app) => {
    app.get('/guard/:id', { preHandler: [requireAccess(isOwner), cache] }, handler)
    app.get('/config/:id', { config: { access: isOwner }, preHandler: cache }, handler)
  })
  for (const path of ['/guard/ann', '/config/ann']) {
    t.equal((await ask(app, path, ann)).body, 'cached', path)
    t.equal(await outcome(app, path, bob), '403 access_denied', path)
  }
})

t.test(
  'a cache in onRequest, such as that of @fastify/caching, answers only those whom the route admits',
  async (t) => {
    const app = bareApp(t)
    await app.register(caching)
    app.addHook('onRequest', async (request, reply) =>
      request.query.hit ? reply.send('cached') : undefined,
    )
    await app.register(realmgate, realm.options)
    app.get('/', { preHandler: requireRole('ADMIN') }, (request, reply) =>
      handler(request, reply.etag('v1', 60_000)),
    )
    t.equal(await outcome(app, '/', admin), 'ok')
    const unchanged = { headers: { 'if-none-match': 'v1' } }
    for (const [token, ...expected] of [
      [undefined, '401 token_missing', '401 token_missing'],
      [bob, '403 role_missing', '403 role_missing'],
      [admin, 'ok', '304'],
    ]) {
      t.same(
        [await outcome(app, '/?hit=1', token), await outcome(app, '/', token, unchanged)],
        expected,
      )
    }
    t.equal(app.handled.length, 1)
  },
)

t.test(
  'while its answer waits, an async hook that does not return the reply still ends the request',
  async (t) => {
    const app = bareApp(t).addHook(
      'onRequest',
      async (_request, reply) => void reply.send('cached'),
    )
    const slowFetch = (...args) => sleep(20).then(() => fetch(...args))
    await app.register(realmgate, { ...realm.options, fetch: slowFetch })
    app.get('/', { preHandler: requireRole('ADMIN') }, handler)
    t.same(
      [(await ask(app, '/', admin)).body, await outcome(app, '/', bob)],
      ['cached', '403 role_missing'],
    )
    await sleep(50)
    t.same([app.handled, app.logs.filter(({ level }) => level > 30)], [[], []])
  },
)

t.test(
  'a check runs once, and a hook may still redirect, refuse or hand over before it',
  async (t) => {
    let checks = 0
    const app = bareApp(t)
    app.addHook('onRequest', async (request, reply) =>
      request.query.moved ? reply.redirect('/new') : undefined,
    )
    await app.register(realmgate, realm.options)
    app.get('/new', { config: { access: 'public' } }, handler)
    const load = async (request, reply) =>
      request.query.gone
        ? reply.callNotFound()
        : request.query.busy
          ? reply.code(409).send()
          : undefined
    app.get(
      '/x',
      {
        preHandler: [
          load,
          requireAccess({ check: (principal) => (checks++, principal.subject === 'ann') }),
        ],
      },
      handler,
    )
    app.setNotFoundHandler(async () => 'the fallback page')
    app.setErrorHandler(async (error, _request, reply) =>
      reply.code(200).send({ errors: [error.code] }),
    )
    t.same([(await ask(app, '/x', ann)).statusCode, checks], [200, 1])
    t.same(
      [(await ask(app, '/x', bob)).json(), checks],
      [{ errors: ['access_denied'] }, 2],
      'an error handler chooses its status',
    )
    t.same(
      [(await ask(app, '/x?moved=1')).statusCode, (await ask(app, '/x?busy=1', bob)).statusCode],
      [302, 409],
    )
    t.same([(await ask(app, '/x?gone=1', bob)).body, checks], ['the fallback page', 2])
  },
)

t.test('a hook that outlasts handlerTimeout does not pass for the error handler', async (t) => {
  const [timedOut, responded] = [new EventEmitter(), new EventEmitter()]
  const app = await guardedApp(t, realm.options, (app) => {
    app.setErrorHandler(async (error, _request, reply) => {
      if (error.code !== 'FST_ERR_HANDLER_TIMEOUT') return reply.send(error)
      await Promise.all([once(responded, 'done'), timedOut.emit('done')])
      await sleep(200)
      return reply.sent ? reply : reply.code(503).send()
    })
    async function slowCache(_request, reply) {
      await once(timedOut, 'done')
      await sleep(1)
      reply.send('secret')
      responded.emit('done')
      return reply
    }
    app.get(
      '/role',
      { handlerTimeout: 20, onRequest: slowCache, preHandler: requireRole('ADMIN') },
      handler,
    )
    app.get(
      '/users/:id',
      { handlerTimeout: 500, preHandler: [slowCache, requireAccess(isOwner)] },
      handler,
    )
  })
  const get = await listening(app)
  // With the keys fetched, the request reaches its hook before the time is up.
  await app.realmgate.verify(bob)
  for (const path of ['/role', '/users/ann']) {
    t.not(await (await get(path, bob)).text(), 'secret', path)
  }
})

t.test(
  "after callNotFound, a scope's guard in any hook has passed before that handler runs",
  async (t) => {
    for (const stage of STAGES) {
      let isMet = true
      const app = await guardedApp(t, realm.options, (app) =>
        app
          .addHook(stage, requireAccess({ check: (_principal, { is404 }) => !is404 || isMet }))
          .get('/', (_request, reply) => reply.callNotFound())
          .setNotFoundHandler({ config: { access: 'authenticated' } }, handler),
      )
      t.equal(await outcome(app, '/', ann), 'ok', stage)
      isMet = false
      t.equal(await outcome(app, '/', ann), '403 access_denied', stage)
      t.equal(app.handled.length, 1, stage)
    }
  },
)

t.test("a route without hooks cannot hand over to another scope's cache unchecked", async (t) => {
  const app = await guardedApp(t, realm.options, (app) =>
    app
      .get('/', (_request, reply) => reply.callNotFound())
      .register(async (scope) =>
        scope
          .addHook('preHandler', (request, reply) => void ANSWERS[request.query.how](reply))
          .addHook('preHandler', requireRole('ADMIN'))
          .setNotFoundHandler({ config: { access: 'authenticated' } }, handler),
      ),
  )
  const get = await listening(app)
  for (const how of ['send', 'raw end']) {
    t.equal(await (await get(`/?how=${how}`, admin)).text(), 'of ann', how)
    t.equal((await get(`/?how=${how}`, bob)).status, 403, how)
  }
})

t.test('a redirect from a hook reaches a visitor only if it tells them nothing', async (t) => {
  const app = bareApp(t).addHook('onRequest', (request, reply) => {
    const { 'x-to': location, 'x-raw': isRaw } = request.headers
    if (isRaw) reply.hijack().raw.writeHead(302, { Location: location }).end()
    else reply.redirect(location)
  })
  await app.register(realmgate, realm.options)
  app.get('/files/:id', { preHandler: requireRole('ADMIN') }, handler).get('/private', handler)
  const open = { config: { access: 'public' } }
  app.register(async (scope) => scope.get('/', open, handler), { prefix: '/welcome' })
  app.register(async (scope) => scope.setNotFoundHandler(open, handler), { prefix: '/spa' })
  const get = await listening(app.get('/login', open, handler).get('/assets/*', open, handler))
  for (const [location, passes] of [
    ['https://www.example/files/1?a=b', true],
    ['/files/1/', true],
    ['/login?next=/files/1', true],
    ['https://127.0.0.1/login', true],
    ['https://127.0.0.1/login?next=%2Ffiles%2F1%3Fa%3Db', true],
    ['/welcome/', true],
    ['/spa/login', true],
    ['/assets/login.html', true],
    // The caller can make any host look like ours.
    ['https://127.0.0.1/assets/secret', false],
    ['//127.0.0.1/login?signature=secret', false],
    ['https://storage.example/files/1?signature=secret', false],
    ['https://storage.example/login?signature=secret', false],
    ['/files/1#secret', false],
    ['/private', false],
    ['/unmatched/secret', false],
  ]) {
    for (const how of [{}, { 'x-raw': '1' }]) {
      const answer = async (token) => {
        const { status, headers } = await get('/files/1?a=b', token, {
          headers: { 'x-to': location, ...how },
        })
        return [status, headers.get('location')]
      }
      t.same(await answer(), passes ? [302, location] : [401, null], location)
      t.same(await answer(admin), [302, location], location)
    }
  }
})

t.test("a hook's response to a URL without a route needs the default access", async (t) => {
  const rules = [{ path: '/admin/**', access: { role: 'ADMIN' } }]
  for (const how of ['send', 'raw end']) {
    for (const [options, expected] of [
      [{}, [401, 200]],
      [{ defaultAccess: 'public' }, [200, 200]],
      [{ defaultAccess: 'public', rules }, [403, 403]],
    ]) {
      const app = bareApp(t).addHook('onRequest', (_request, reply) => void ANSWERS[how](reply))
      await app.register(realmgate, { ...realm.options, ...options })
      const get = await listening(app.get('/admin/route', handler))
      const statuses = [(await get('/admin/file')).status, (await get('/admin/file', bob)).status]
      t.same(statuses, expected, `${how} ${JSON.stringify(options)}`)
    }
  }
})

t.test("a preHandler's response to a URL without a route cannot evade a rule", async (t) => {
  const rules = ['/admin/**', '/users/:id/keys'].map((path) => ({
    path,
    access: { role: 'ADMIN' },
  }))
  for (const how of ['send', 'raw end']) {
    const app = await guardedApp(t, { ...realm.options, rules }, (app) =>
      app
        .addHook('preHandler', ({ url }, reply, done) => {
          if (url === '/admin/page') done()
          else if (url === '/admin/page/') reply.redirect('/admin/page')
          else ANSWERS[how](reply)
        })
        .get('/admin/route', handler)
        .get('/users/:id/keys', handler)
        .setNotFoundHandler(handler),
    )
    const url = await app.listen({ host: '127.0.0.1', port: 0 })
    for (const [path, status] of [
      ['/admin/file', 403],
      ['/ADMIN/file', 403],
      ['/%61dmin%2ffile', 403],
      ['/%2561dmin/file', 403],
      ['//admin/file', 403],
      ['/shop/../admin/file', 403],
      ['/shop/%2e%2e/admin/file', 403],
      ['/admin;x/file', 403],
      ['/Users/7/keys', 403],
      ['http://localhost/admin/file', 403],
      ['/shop/caf%C3%A9%20menu?from=//admin/', 200],
      ['/admin/page/', 302],
      ['/admin/page', 200],
    ]) {
      const [response] = await once(get(url, { path, headers: bearer(bob) }), 'response')
      t.equal(response.resume().statusCode, status, `${how} ${path}`)
    }
  }
})

const router = () =>
  express
    .Router()
    .use(express.json())
    .all('/{*rest}', (request, response) =>
      response.end(JSON.stringify({ body: request.body, subject: request.principal?.subject })),
    )

for (const [name, plugin, option] of [
  ['@fastify/express', fastifyExpress, 'expressHook'],
  ['@fastify/middie', middie, 'hook'],
]) {
  t.test(`a router that ${name} runs before access is checked stops the boot`, async (t) => {
    const mount = async (scope) => {
      await scope.register(plugin)
      scope.use('/legacy', router()).get('/new', handler)
    }
    for (const declare of [mount, (app) => app.register(mount, { prefix: '/v1' })]) {
      await t.rejects(
        guardedApp(t, realm.options, declare),
        new RegExp(`at (/v1)?/legacy runs for anyone.*${name} with { ${option}: 'preHandler'`),
      )
    }
    const open = await guardedApp(t, realm.options, async (app) => {
      await mount(app)
      app.all('/legacy/*', { config: { access: 'public' } }, handler)
    })
    t.equal(
      (await (await listening(open))('/legacy/x')).status,
      200,
      'unless it is stated to be public',
    )
  })

  t.test(`other middleware of ${name} boots, unless it is under a rule`, async (t) => {
    const rules = [{ path: '/admin/**', access: { role: 'ADMIN' } }]
    const respond = (request, response, next) =>
      request.headers['x-hit'] ? response.end('secret') : next()
    const boot = (...args) =>
      guardedApp(t, { ...realm.options, rules }, async (app) => {
        await app.register(plugin)
        app.use(...args).get('/admin/route', handler)
      })
    await t.rejects(
      boot('/Admin/files', respond),
      /before the rule for \/admin\/\*\* .* is checked/,
    )
    const get = await listening(await boot(respond))
    const status = async (token) =>
      (await get('/admin/route', token, { headers: { 'x-hit': '1' } })).status
    t.same([await status(), await status(bob), await status(admin)], [401, 403, 200])
  })

  t.test(
    `with ${option}: 'preHandler' and a wildcard route in its scope, the router is guarded`,
    async (t) => {
      const app = await guardedApp(t, { ...realm.options, defaultAccess: 'public' }, (app) =>
        app.register(
          async (scope) => {
            scope.removeAllContentTypeParsers()
            scope.addContentTypeParser('*', (_request, _payload, done) => done(null))
            scope.addHook(
              'preHandler',
              async (request) => void (request.raw.principal = request.principal),
            )
            await scope.register(plugin, { [option]: 'preHandler' })
            scope.use('/', router())
            for (const url of ['/', '/*']) {
              scope.all(url, { config: { access: { role: 'ADMIN' } } }, (_request, reply) =>
                reply.callNotFound(),
              )
            }
          },
          { prefix: '/admin' },
        ),
      )
      const call = await listening(app)
      const post = {
        method: 'POST',
        body: '{"a":1}',
        headers: { 'content-type': 'application/json' },
      }
      t.same(await (await call('/admin/users', admin, post)).json(), {
        body: { a: 1 },
        subject: 'subject-1',
      })
      for (const path of ['/admin', '/admin/', '/admin/users', '/%61dmin/users']) {
        t.same([(await call(path)).status, (await call(path, bob, post)).status], [401, 403], path)
      }
      for (const path of ['/ADMIN/users', '//admin/users']) {
        t.equal((await call(path, bob)).status, 404, path)
      }
    },
  )

  t.test(
    `a late router of ${name} has defaultAccess, and stops the boot under a rule`,
    async (t) => {
      const rules = [{ path: '/admin/**', access: { role: 'ADMIN' } }]
      const boot = (path) =>
        guardedApp(t, { ...realm.options, rules }, async (app) => {
          await app.register(plugin, { [option]: 'preHandler' })
          app.use(path, router()).get('/admin/new', handler)
        })
      const call = await listening(await boot('/shop'))
      t.same([(await call('/shop/x')).status, (await call('/shop/x', bob)).status], [401, 200])
      await t.rejects(
        boot('/admin/old'),
        /the middleware at \/admin\/old is not matched by the rule/,
      )
    },
  )
}

const origin = 'https://app.example'
const preflight = (from = origin) => ({
  headers: { origin: from, 'access-control-request-method': 'POST' },
})

for (const order of ['before', 'after']) {
  t.test(
    `@fastify/cors answers a preflight in any of its hooks, registered ${order} the plugin`,
    async (t) => {
      const variants = [
        { hook: 'preParsing' },
        { hook: 'preValidation' },
        { hook: 'preHandler' },
        { hook: 'preSerialization' },
      ]
      for (const options of [
        ...variants,
        { preflightContinue: true },
        { hook: 'preHandler', preflightContinue: true },
      ]) {
        const app = bareApp(t)
        const steps = [
          () => app.register(cors, { ...options, origin: async (from) => from === origin }),
          () => app.register(realmgate, { ...realm.options, defaultAccess: 'deny' }),
        ]
        for (const step of order === 'before' ? steps : steps.reverse()) await step()
        app.addHook(
          'preHandler',
          async (request) => void app.handled.push(`a later hook of ${request.url}`),
        )
        app
          .all('/proxy', { preValidation: requireRole('ADMIN') }, handler)
          .options('/own', { config: { cors: false } }, handler)
        app.setNotFoundHandler(handler)
        const allowed = {
          statusCode: options.preflightContinue ? 200 : 204,
          headers: { 'access-control-allow-origin': origin },
        }
        t.match(
          await ask(app, 'OPTIONS /orders', undefined, preflight()),
          allowed,
          JSON.stringify(options),
        )
        t.match(
          await ask(app, 'OPTIONS /proxy', undefined, preflight()),
          options.preflightContinue ? { statusCode: 401 } : allowed,
        )
        for (const [path, from, expected] of [
          ['/own', origin, '403 access_denied'],
          ['/orders', 'https://other.example', '403 access_denied'],
          ['/proxy', 'https://other.example', '401 token_missing'],
        ]) {
          t.equal(
            await outcome(app, `OPTIONS ${path}`, undefined, preflight(from)),
            expected,
            'what CORS leaves unanswered stays guarded',
          )
        }
        const refused = await ask(app, 'POST /proxy', undefined, { headers: { origin } })
        t.same(
          [refused.statusCode, refused.headers['access-control-allow-origin'], app.handled],
          [401, origin, []],
        )
      }
    },
  )
}

t.test(
  'no hook but that of CORS runs for a preflight that is refused, and none answers OPTIONS with a body',
  async (t) => {
    for (const preflightContinue of [false, true]) {
      const app = bareApp(t).addHook(
        'preValidation',
        async (request) => void app.handled.push(request.url),
      )
      app.addHook('onRequest', async (request, reply) =>
        request.query.hit ? reply.send('cached') : undefined,
      )
      await app.register(realmgate, realm.options)
      app
        .register(async (child) => child.all('/x', handler))
        .register(cors, { hook: 'preHandler', preflightContinue })
      t.equal(
        await outcome(app, 'OPTIONS /x', undefined, preflight()),
        preflightContinue ? '401 token_missing' : 'ok',
      )
      t.same(
        [await outcome(app, 'OPTIONS /x?hit=1', undefined, preflight()), app.handled],
        ['401 token_missing', []],
      )
    }
  },
)

t.test(
  "a hook may send a stranger to a login, or answer a preflight, ahead of a scope's guard",
  async (t) => {
    const app = await guardedApp(t, { ...realm.options, defaultAccess: 'public' }, (app) =>
      app.get('/login', handler).register(async (scope) => {
        scope.addHook('preHandler', async (request, reply) =>
          request.method === 'OPTIONS' ? reply.code(204).send() : reply.redirect('/login'),
        )
        scope.addHook('preHandler', requireRole('ADMIN')).all('/', handler)
      }),
    )
    t.same([await outcome(app, '/'), await outcome(app, 'OPTIONS /')], ['302', 'ok'])
  },
)

t.test(
  'middleware that runs ahead of a guard or a check stops the boot, and under a tracer the same holds',
  async (t) => {
    const mistakeOf = async ({ early, traced }, declare) => {
      const app = bareApp(t)
      if (traced) await app.register(new FastifyOtelInstrumentation().plugin())
      const steps = [
        () => app.register(realmgate, realm.options),
        () => app.register(middie, { hook: 'preHandler' }),
      ]
      for (const step of early ? steps.reverse() : steps) await step()
      return declare(
        app
          .use('/users', router())
          .get('/elsewhere', { preHandler: requireAccess(isOwner) }, handler),
      )
        .ready()
        .then(
          () => '',
          ({ message }) => message,
        )
    }
    const expected =
      /^realmgate: \/users\/:id: the middleware at \/users runs before a check is evaluated/
    for (const traced of [false, true]) {
      t.equal(await mistakeOf({ traced }, PLACES['config.access']), '')
      for (const place of ['a guard', "a scope's guard"]) {
        t.match(await mistakeOf({ traced }, PLACES[place]), expected, place)
      }
    }
    t.match(await mistakeOf({ early: true }, PLACES['config.access']), expected)
  },
)
