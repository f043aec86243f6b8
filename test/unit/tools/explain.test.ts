import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { realmgate, realmgateJson } from '../../support/cli.js'
import { roles, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
const env = { KEYCLOAK_ISSUER: realm.url, KEYCLOAK_AUDIENCE: 'api' }
const token = await realm.token({ ...roles('USER'), aud: ['api', 'demo-api'] })
const failures = ({ checks }) =>
  checks.filter(({ verdict }) => verdict === 'fail').map(({ name, code }) => `${name} ${code}`)

t.test('it takes a token as people paste it, and never prints the signature', async (t) => {
  const inputs = [
    `Authorization: Bearer ${token}\r\n`,
    `-H 'authorization: bearer ${token}'`,
    `"${token}"`,
    token.replace(/.{70}/g, '$&\n'),
    Buffer.from(`\uFEFF{ "access_token": "${token}", "refresh_token": "hidden" }`, 'utf16le'),
  ]
  const results = await Promise.all([
    realmgate(['explain', 'Bearer', token, '--json'], { env }),
    ...inputs.map((input, index) =>
      realmgate(['explain'], { env, input, ownProcess: index === 0 }),
    ),
  ])
  for (const { code, stdout, stderr } of results) {
    t.match({ code, stdout }, { code: 0, stdout: 'subject-1' })
    t.notOk([token.slice(-20), 'hidden', '\x1b'].some((text) => (stdout + stderr).includes(text)))
  }
})

t.test('it reports every failure, each with where to change it', async (t) => {
  const bad = await realm.token({
    iss: 'http://elsewhere.example/realms/test',
    typ: 'ID',
    exp: 1,
    sub: undefined,
    aud: 'account',
    cnf: {},
  })
  const explained = await realmgateJson(
    ['explain', `${bad.slice(0, -8)}AAAAAAAA`, '--route', 'GET /super-admin/something?x=1'],
    { env },
  )
  t.strictSame(failures(explained), [
    'issuer issuer_untrusted',
    'signature signature_invalid',
    'type token_type_wrong',
    'expiry token_expired',
    'subject claim_missing',
    'audience audience_wrong',
    'binding proof_required',
    'access role_missing',
  ])
  t.ok(
    explained.checks.every(
      ({ verdict, expected, actual, hint }) => expected && actual && (verdict !== 'fail' || hint),
    ),
  )
  t.match(explained, { exit: 1, status: 401, code: 'issuer_untrusted' })
})

t.test('--route follows the router, and a check shows as unknown', async (t) => {
  const on = (route, ...more) =>
    realmgateJson(
      ['explain', token, '--app', resolve('test/support/shop-app.js'), '--route', route, ...more],
      { env },
    )
  t.match(await on('get http://localhost:3000/%61udit'), {
    exit: 1,
    route: 'GET /audit',
    status: 403,
    code: 'role_missing',
  })
  const conditional = await on('/profiles/7')
  t.match(
    [
      conditional.exit,
      conditional.route,
      conditional.checks.at(-1).verdict,
      (await on('/profiles/7', '--strict')).exit,
    ],
    [0, 'GET /profiles/:id', 'unknown', 1],
  )
  t.match(await realmgateJson(['explain', 'junk', '--route', '/something'], { env }), {
    exit: 0,
    checks: [{ code: 'token_malformed' }],
  })
})

t.test(
  'it does not say "accepted" where the server would not, or where it cannot know',
  async (t) => {
    const cwd = t.testdir({
      'app.mjs': `import realmgate from '${pathToFileURL('dist/index.js')}'
      export default async (app) => {
        app.get('/docs/secret', { config: { access: 'deny' } }, () => '')
        await app.register(realmgate, { issuer: '${realm.url}', audience: 'api', resourceUrl: 'https://api.example' })
        app.get('/docs/:page', () => '').get('/two', () => '').get('/two', { constraints: { version: '2.0.0' }, config: { access: 'deny' } }, () => '')
      }`,
    })
    const explain = (...args) => realmgate(['explain', ...args, '--app', 'app.mjs'], { cwd })
    t.match(await explain('DPoP', token), { code: 1, stdout: '401 proof_invalid' })
    t.match(await explain(await realm.token({ padding: 'x'.repeat(15_000) })), {
      code: 1,
      stdout: '431 token_too_large',
    })
    t.match(await explain(token, '--route', '/docs/secret'), {
      code: 1,
      stdout: '403 access_denied',
    })
    t.match(await explain(token, '--route', '/two'), { code: 2, stderr: /constraints/ })
    t.match(await explain(token, '--route', '/docs/intro'), {
      code: 0,
      stdout: /one of your own hooks calls/,
    })
  },
)

t.test("a token's text stays text in the terminal", async (t) => {
  const sly = await realm.token({ 'name\x1b[2J': '\x1b]0;x\x07\u009b\u202e\n' })
  for (const flags of [[], ['--json']]) {
    t.notMatch(
      (await realmgate(['explain', sly, ...flags], { env })).stdout.replaceAll('\n', ''),
      /[\p{Cc}\u202e]/u,
    )
  }
})

t.test('an issuer that is away is a finding, and a wrong call exits with 2', async (t) => {
  realm.server.fault = 'html'
  t.strictSame(failures(await realmgateJson(['explain', token], { env })), [
    'signature issuer_unavailable',
  ])
  const calls = [
    [['explain'], '', /no token was given/],
    [['explain'], '{"error":"invalid_grant"}', /no access_token, but the error "invalid_grant"/],
    [['explain', token, '--route', 'POST /me'], '', /matches no route/],
    [['explain', '--rout'], '', /Unknown option '--rout'/],
    [[token], '', /no such command/],
    [['routes', token], '', /too many arguments/],
    [['token'], '', /username is missing/],
  ]
  for (const [args, input, message] of calls) {
    const result = await realmgate(args, { env, input })
    t.match([result.code, result.stderr, result.stderr.includes('eyJ')], [2, message, false])
  }
})
