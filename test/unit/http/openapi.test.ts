import swagger from '@fastify/swagger'
import swaggerUi from '@fastify/swagger-ui'
import { Validator } from '@seriousme/openapi-schema-validator'
import t from 'tap'
import { parse } from 'yaml'
import realmgate, { requireAccess } from '../../../src/index.js'
import { ask, bareApp, handler, outcome } from '../../support/app.js'
import { roles, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)

async function documented(t, swaggerOptions, swaggerFirst = true) {
  const app = bareApp(t)
  const rules = [
    { path: '/items', methods: ['GET'], access: 'public' },
    { path: '/items', methods: ['POST'], access: { role: 'ADMIN' } },
    { path: '/docs/**', access: { role: 'DEV' } },
  ]
  const steps = [
    () => app.register(swagger, swaggerOptions),
    () => app.register(realmgate, { ...realm.options, rules }),
  ]
  for (const step of swaggerFirst ? steps : steps.reverse()) await step()
  await app.register(swaggerUi, { routePrefix: '/docs' })
  app.setErrorHandler(async (error) => ({ code: error.code, custom: true }))
  app.route({ method: ['GET', 'POST'], url: '/items', schema: { description: 'Items.' }, handler })
  app.get(
    '/items/:id',
    {
      preHandler: requireAccess({
        scopes: ['read'],
        anyRole: ['A', { client: 'shop', name: 'b' }],
      }),
    },
    handler,
  )
  app.get(
    '/feed',
    {
      config: { access: 'optional' },
      schema: { response: { 401: { description: 'Ours.', type: 'object' } } },
    },
    handler,
  )
  await app.ready()
  return app
}

const keycloak = {
  type: 'openIdConnect',
  openIdConnectUrl: `${realm.url}/.well-known/openid-configuration`,
}

for (const swaggerFirst of [true, false]) {
  t.test(
    `each operation shows the enforced rule, with swagger registered ${swaggerFirst ? 'first' : 'second'}`,
    async (t) => {
      const app = await documented(
        t,
        { openapi: { components: { securitySchemes: { keycloak } } } },
        swaggerFirst,
      )
      const document = (await ask(app, '/docs/json', realm.token(roles('DEV')))).json()
      const summary = (path, method) => {
        const {
          security,
          responses,
          description,
          'x-required-roles': required,
        } = document.paths[path][method]
        return [security, Object.keys(responses), required, description]
      }
      t.strictSame(summary('/items', 'get'), [[], ['200'], undefined, 'Items.'])
      t.strictSame(summary('/items', 'post'), [
        [{ keycloak: [] }],
        ['200', '401', '403'],
        ['ADMIN'],
        'Items.\n\nAccess: `role ADMIN`',
      ])
      t.strictSame(summary('/items/{id}', 'get').slice(0, 3), [
        [{ keycloak: ['read'] }],
        ['200', '401', '403'],
        ['A', 'b of client shop'],
      ])
      t.strictSame(summary('/feed', 'get').slice(0, 2), [[{ keycloak: [] }, {}], ['401']])
      t.equal(document.paths['/feed'].get.responses[401].description, 'Ours.')
      t.notMatch(JSON.stringify(document), 'x-realmgate')
      t.strictSame(parse(app.swagger({ yaml: true })), document)
      t.same(await new Validator().validate(document), { valid: true })
      t.equal(
        (await ask(app, 'POST /items')).json().custom,
        true,
        'the documented 401 does not filter the real one',
      )
      for (const path of ['/docs', '/docs/json', '/docs/static/swagger-ui.css']) {
        t.equal(await outcome(app, path), '401 token_missing', 'a rule reaches Swagger UI')
      }
    },
  )
}

t.test('a document without security schemes gets one, in each version', async (t) => {
  for (const options of [{ openapi: {} }, { openapi: { openapi: '3.1.0' } }, { swagger: {} }]) {
    const document = (await documented(t, options)).swagger()
    t.same(document.paths['/items/{id}'].get.security, [{ realmgate: [] }])
    t.same(await new Validator().validate(JSON.parse(JSON.stringify(document))), { valid: true })
  }
})

t.test('permissions, organizations and certificates are shown', async (t) => {
  const app = bareApp(t)
  await app.register(swagger, { openapi: {} })
  await app.register(realmgate, {
    ...realm.options,
    authorizedParties: ['web'],
    introspection: { clientId: 'api', clientSecret: 's' },
    clientCertificate: () => undefined,
  })
  const permissions = [
    { resource: 'orders', scope: 'view' },
    { resource: () => 'x', scope: 'edit' },
  ]
  await app
    .get(
      '/',
      { config: { access: { permissions, organization: { alias: 'acme', role: 'ADMIN' } } } },
      handler,
    )
    .ready()
  t.match(app.swagger().paths['/'].get, {
    description:
      "role ADMIN in organization acme and permission view on orders and permission edit on the request's resource",
    'x-required-permissions': ['view on orders', "edit on the request's resource"],
    'x-required-roles': undefined,
    responses: { 401: { description: 'client certificate' }, 403: {} },
  })
  t.same(await new Validator().validate(app.swagger()), { valid: true })
})
