import t from 'tap'
import { isRefusal, requireAccess } from '../../../src/index.js'
import { ask, guardedApp, handler, outcome } from '../../support/app.js'
import { now, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
const resourceUrl = 'https://api.example'

function declare(app) {
  const route = (path, access, preHandler) =>
    app.get(path, { config: { access }, preHandler }, handler)
  route('/plain', 'authenticated')
  route('/two', { scopes: ['read', 'base'] }, requireAccess({ scopes: ['write'] }))
  route('/either', { anyOf: [{ scopes: ['read'] }, { scopes: ['write'] }] })
  route('/or-role', { anyOf: [{ scopes: ['read'] }, { role: 'ADMIN' }] })
  route('/role', { role: 'ADMIN' })
  route('/unlisted', 'authenticated', (request, reply) =>
    requireAccess({ scopes: ['late'] })(request, reply),
  )
  app.register(async (scope) =>
    scope.addHook('preHandler', requireAccess({ scopes: ['hooked'] })).get('/hooked', handler),
  )
}

const scopeOf = async (app, path, token) =>
  /[ ,]scope="([^"]*)"/.exec((await ask(app, path, token)).headers['www-authenticate'])?.[1]

t.test("a 401 names resourceScopes and the route's own, and the metadata the first", async (t) => {
  const app = await guardedApp(
    t,
    { ...realm.options, resourceUrl, resourceScopes: ['base'] },
    declare,
  )
  const expected = {
    '/plain': 'base',
    '/two': 'base read write',
    '/either': 'base read',
    '/or-role': 'base',
    '/hooked': 'base hooked',
  }
  for (const token of [undefined, await realm.token({ exp: now() - 60 })]) {
    for (const [path, scope] of Object.entries(expected)) {
      t.same((await scopeOf(app, path, token)).split(' ').sort(), scope.split(' '), path)
    }
  }
  t.match(
    (await ask(app, '/plain')).headers['www-authenticate'],
    /^Bearer realm="api", resource_metadata="[^"]+", scope="base", DPoP /,
  )
  t.same((await ask(app, '/.well-known/oauth-protected-resource')).json().scopes_supported, [
    'base',
  ])
  t.equal(await outcome(app, '/plain', realm.token()), 'ok', 'no route demands them')
})

t.test(
  'a 403 for a scope names all that the client needs, so that one sign-in is enough',
  async (t) => {
    const app = await guardedApp(t, { ...realm.options, resourceScopes: ['base'] }, declare)
    const token = await realm.token({ scope: 'base read' })
    t.same((await scopeOf(app, '/two', token)).split(' ').sort(), ['base', 'read', 'write'])
    t.same(
      [await scopeOf(app, '/unlisted', token), await scopeOf(app, '/role', token)],
      ['base late', undefined],
    )
  },
)

t.test("without resourceScopes only the route's own are named", async (t) => {
  const app = await guardedApp(t, { ...realm.options, resourceUrl }, declare)
  t.same([await scopeOf(app, '/plain'), await scopeOf(app, '/either')], [undefined, 'read'])
  t.notOk('scopes_supported' in (await ask(app, '/.well-known/oauth-protected-resource')).json())
})

t.test('a value that could not stand in a header stops the boot', async (t) => {
  for (const resourceScopes of ['read', [], ['read write'], ['a"b'], ['a\r\nb'], ['']]) {
    await t.rejects(guardedApp(t, { ...realm.options, resourceScopes }), /options\.resourceScopes/)
  }
})

t.test(
  'a refusal reads like one of http-errors, shows no more fields, and can still be changed by an error handler',
  async (t) => {
    const seen = []
    const app = await guardedApp(t, realm.options, (app) => {
      app.get('/', handler).setErrorHandler(async (error) => {
        seen.push(isRefusal(error), error.status, error.expose, Object.keys(error))
        return Object.assign(error, { status: 404, expose: false }).status
      })
    })
    t.strictSame(
      [(await ask(app, '/')).body, seen],
      ['404', [true, 401, true, ['code', 'statusCode']]],
    )
  },
)
