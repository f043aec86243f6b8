import { createHmac, sign as signBytes } from 'node:crypto'
import t from 'tap'
import { isRefusal } from '../../../src/index.js'
import {
  ask,
  controlClock,
  guardedApp,
  handler,
  lastRefusal,
  outcome,
  outcomeOnceCached,
} from '../../support/app.js'
import { encode, makeKey, now, roles, sign, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
const app = await guardedApp(t, realm.options, (app) => {
  app.get('/', handler)
  app.get('/admin', { config: { access: { role: 'ADMIN' } } }, handler)
  app.get(
    '/client',
    { config: { access: { role: { client: 'constructor', name: 'ADMIN' } } } },
    handler,
  )
})

t.test('each claim is required, and of its type', async (t) => {
  controlClock(t)
  const cases = [
    [{}, 'ok'],
    [{ aud: ['account', 'api'] }, 'ok'],
    [{ typ: 'bearer' }, 'ok'],
    [{ iat: undefined }, 'ok'],
    [{ exp: now() - 4 }, 'ok'],
    [{ nbf: now() + 5 }, 'ok'],
    [{ exp: now() - 5 }, '401 token_expired'],
    [{ exp: undefined }, '401 claim_missing'],
    [{ exp: String(now() + 300) }, '401 claim_missing'],
    [{ nbf: now() + 6 }, '401 token_not_yet_valid'],
    [{ iat: now() + 6 }, '401 token_not_yet_valid'],
    [{ nbf: 'soon' }, '401 token_malformed'],
    [{ sub: undefined }, '401 claim_missing'],
    [{ sub: '' }, '401 claim_missing'],
    [{ sub: 7 }, '401 claim_missing'],
    [{ aud: undefined }, '401 audience_wrong'],
    [{ aud: [] }, '401 audience_wrong'],
    [{ aud: 'api-2' }, '401 audience_wrong'],
    [{ aud: [['api']] }, '401 audience_wrong'],
    [{ iss: undefined }, '401 issuer_untrusted'],
    [{ iss: `${realm.url}/` }, '401 issuer_untrusted'],
    [{ iss: [realm.url] }, '401 issuer_untrusted'],
    [{ typ: undefined }, '401 token_type_wrong'],
    [{ typ: ['Bearer'] }, '401 token_type_wrong'],
    [{ cnf: { jkt: 'x' } }, '401 proof_required'],
    [{ cnf: { 'x5t#S256': 'x' } }, '401 proof_required'],
    [{ cnf: null }, '401 proof_required'],
    [{ typ: 'DPoP' }, '401 proof_required'],
  ]
  for (const [claims, expected] of cases) {
    const token = await realm.token(claims)
    t.same(
      [await outcome(app, '/', token), await outcome(app, '/', token)],
      [expected, expected],
      `${Object.entries(claims).join()} twice`,
    )
  }
})

t.test('the header type counts only where the payload has none', async (t) => {
  t.equal(await outcome(app, '/', realm.token({ typ: undefined }, { typ: 'at+jwt' })), 'ok')
  t.equal(
    await outcome(app, '/', realm.token({ typ: undefined }, { typ: 'application/AT+JWT' })),
    'ok',
  )
  t.equal(
    await outcome(app, '/', realm.token({ typ: 'ID' }, { typ: 'at+jwt' })),
    '401 token_type_wrong',
  )
  t.equal(await outcome(app, '/', realm.token({}, { typ: 'logout+jwt' })), '401 token_type_wrong')
})

t.test('forgeries are refused with their reason', async (t) => {
  const [header, payload, signature] = (await realm.token()).split('.')
  const withHeader = (more) => `${encode({ alg: 'RS256', kid: realm.key.kid, ...more })}.${payload}`
  const pem = realm.key.publicKey.export({ type: 'spki', format: 'pem' })
  const stranger = makeKey()
  const respelt =
    signature.slice(0, -1) + String.fromCharCode(signature.charCodeAt(signature.length - 1) + 1)
  const signed = (input) =>
    `${input}.${signBytes('sha256', Buffer.from(input), realm.key.privateKey).toString('base64url')}`
  const cases = {
    'alg none': [`${withHeader({ alg: 'none' })}.`, 'algorithm_not_allowed'],
    'HS256 with the public key': [
      `${withHeader({ alg: 'HS256' })}.${createHmac('sha256', pem)
        .update(withHeader({ alg: 'HS256' }))
        .digest('base64url')}`,
      'algorithm_not_allowed',
    ],
    'PS256 on an RS256 key': [await realm.token({}, { alg: 'PS256' }), 'algorithm_not_allowed'],
    'no signature': [`${header}.${payload}.`, 'signature_invalid'],
    'an edited payload': [
      `${header}.${encode(realm.claims(roles('ADMIN')))}.${signature}`,
      'signature_invalid',
    ],
    'another spelling of the signature': [`${header}.${payload}.${respelt}`, 'signature_invalid'],
    'a key of its own in the header': [
      await realm.token({}, { kid: realm.key.kid, jwk: stranger.jwk }, stranger),
      'signature_invalid',
    ],
    'no kid': [await realm.token({}, { kid: undefined }), 'key_unknown'],
    'a critical extension': [signed(withHeader({ crit: ['x'], x: 1 })), 'token_malformed'],
    'a payload that is a list': [await sign([], realm.key), 'token_malformed'],
    'endless nesting': [
      await sign(
        JSON.stringify(realm.claims({ x: 0 })).replace(
          '"x":0',
          `"x":${'['.repeat(9000)}${']'.repeat(9000)}`,
        ),
        realm.key,
      ),
      'token_malformed',
    ],
    'four parts': [`${header}.${payload}.${signature}.x`, 'token_malformed'],
    nothing: ['', 'token_malformed'],
    'over 32 KiB': ['x'.repeat(32 * 1024 + 1), 'token_too_large'],
  }
  t.equal(
    await outcomeOnceCached(app, '/', `${header}.${payload}.${signature}`),
    'ok',
    'the original, now cached',
  )
  for (const [name, [token, code]] of Object.entries(cases)) {
    t.equal(await outcome(app, '/', token), `401 ${code}`, name)
  }
})

t.test('claims of an unexpected type grant nothing', async (t) => {
  for (const realm_access of [
    'ADMIN',
    ['ADMIN'],
    { roles: 'ADMIN' },
    { roles: { 0: 'ADMIN', length: 1 } },
    { roles: [['ADMIN']] },
    null,
  ]) {
    t.equal(
      await outcome(app, '/admin', realm.token({ realm_access })),
      '403 role_missing',
      JSON.stringify(realm_access),
    )
  }
  t.equal(
    await outcome(app, '/client', realm.token({ resource_access: {} })),
    '403 role_missing',
    'a client named like a member of Object',
  )
  const odd = realm.token({
    preferred_username: {},
    email: 1,
    sid: [],
    groups: 'a',
    scope: ['b'],
    resource_access: { a: 1 },
    azp: true,
  })
  const { principal } = (await ask(app, '/', odd)).json()
  t.strictSame(
    { ...principal, claims: 0, expiresAt: 0 },
    {
      subject: 'subject-1',
      issuer: realm.url,
      roles: [],
      clientRoles: { a: [] },
      organizations: {},
      groups: [],
      scopes: [],
      claims: 0,
      expiresAt: 0,
    },
  )
})

t.test('the principal is whole, deeply frozen, and holds no token', async (t) => {
  const claims = {
    ...roles('A'),
    resource_access: { app: { roles: ['b'] } },
    preferred_username: 'ann',
    email: 'ann@example.com',
    sid: 's',
    groups: ['/g'],
    scope: 'x  y',
    exp: now() + 9,
  }
  const token = await realm.token(claims)
  const principal = await app.realmgate.verify(token)
  t.has(principal, {
    subject: 'subject-1',
    username: 'ann',
    email: 'ann@example.com',
    issuer: realm.url,
    clientId: 'web',
    sessionId: 's',
    expiresAt: claims.exp,
  })
  t.strictSame(
    [principal.roles, { ...principal.clientRoles }, principal.groups, principal.scopes],
    [['A'], { app: ['b'] }, ['/g'], ['x', 'y']],
  )
  t.strictSame(
    ['A', 'b', { client: 'app', name: 'b' }, { client: 'app', name: 'A' }].map(principal.hasRole),
    [true, false, true, false],
  )
  const frozen = (value) =>
    typeof value !== 'object' || (Object.isFrozen(value) && Object.values(value).every(frozen))
  t.ok(frozen(principal))
  t.notMatch(JSON.stringify(principal), token.split('.')[2])
})

t.test("a handler cannot add to a caller's scopes", async (t) => {
  for (const scope of ['x y', ' x  y ']) {
    const { scopes } = await app.realmgate.verify(await realm.token({ scope }))
    t.throws(() => scopes.push('admin'), TypeError)
    t.strictSame(scopes, ['x', 'y'])
  }
})

t.test('verify() throws the refusal', async (t) => {
  for (const [token, code] of [
    [await realm.token({ exp: 1 }), 'token_expired'],
    [await realm.token({ cnf: { jkt: 'x' } }), 'proof_required'],
    [undefined, 'token_malformed'],
  ]) {
    const error = await app.realmgate.verify(token).catch((error) => error)
    t.same([isRefusal(error), error.code, error.statusCode], [true, code, 401])
  }
  t.notOk(isRefusal(Object.assign(new Error(), { code: 'token_expired' })))
})

t.test('a cached token still expires', async (t) => {
  const clock = controlClock(t)
  const token = await realm.token({ exp: now() + 10 })
  t.equal(await outcome(app, '/', token), 'ok')
  clock.advance(14.999)
  t.equal(await outcome(app, '/', token), 'ok')
  clock.advance(0.001)
  t.equal(await outcome(app, '/', token), '401 token_expired')
})

t.test('authorizedParties, with and without an audience', async (t) => {
  const app = await guardedApp(t, {
    issuer: realm.url,
    audience: false,
    authorizedParties: ['web'],
  })
  t.equal(await outcome(app, '/', realm.token({ aud: undefined })), 'ok')
  t.equal(await outcome(app, '/', realm.token({ azp: undefined, client_id: 'web' })), 'ok')
  for (const azp of ['other', undefined, ['web']]) {
    t.equal(await outcome(app, '/', realm.token({ azp })), '401 client_not_allowed')
  }
})

t.test('every asymmetric algorithm works, unless the options leave it out', async (t) => {
  const keys = [
    'RS384',
    'RS512',
    'PS256',
    'PS384',
    'PS512',
    'ES256',
    'ES384',
    'ES512',
    'EdDSA',
  ].map((alg) => makeKey(alg))
  const many = realm.server.realm('many')
  many.jwks.push(...keys.map(({ jwk }) => jwk))
  const [all, some] = [
    await guardedApp(t, many.options),
    await guardedApp(t, { ...many.options, algorithms: ['ES256'] }),
  ]
  for (const key of keys) {
    t.equal(await outcome(all, '/', many.token({}, {}, key)), 'ok', key.alg)
    t.equal(
      await outcome(some, '/', many.token({}, {}, key)),
      key.alg === 'ES256' ? 'ok' : '401 algorithm_not_allowed',
    )
  }
})

t.test('rolesFrom replaces the roles, and gives none if it fails', async (t) => {
  const options = { ...realm.options, rolesFrom: (claims) => claims.app.roles }
  const app = await guardedApp(t, options, (app) =>
    app.get('/', { config: { access: { role: 'ADMIN' } } }, handler),
  )
  t.equal(await outcome(app, '/', realm.token({ app: { roles: ['ADMIN'] } })), 'ok')
  t.equal(await outcome(app, '/', realm.token({ app: { roles: 'ADMIN' } })), '403 role_missing')
  t.equal(await outcome(app, '/', realm.token(roles('ADMIN'))), '403 role_missing')
})

t.test('the log says why and the client does not learn it; neither sees the token', async (t) => {
  const token = await realm.token({ aud: 'other\n' })
  const response = await ask(app, '/', token)
  t.strictSame(response.json(), {
    statusCode: 401,
    code: 'audience_wrong',
    error: 'Unauthorized',
    message: 'The access token is not meant for this API',
  })
  t.match(lastRefusal(app), {
    code: 'audience_wrong',
    expected: 'aud with "api"',
    actual: '"other\\n"',
    hint: /audience mapper/,
  })
  await ask(app, '/', undefined, { headers: { authorization: token } })
  t.notMatch(JSON.stringify(app.logs), /eyJ/)
})
