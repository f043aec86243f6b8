// The MCP recipe, with the official SDK's clients and the real Keycloak.
import { spawn } from 'node:child_process'
import { createHash } from 'node:crypto'
import { createInterface } from 'node:readline'
import { decodeJwt } from 'jose'
import * as oauth from 'oauth4webapi'
import t from 'tap'
import { guardedApp, handler, outcome, until } from '../../support/app.js'
import { installConsumer, startApp } from '../../support/consumers.js'
import { block, save } from '../../support/docs.js'
import { admin, grant } from '../../support/keycloak.js'
import { authorize } from '../../support/login-form.js'
import { kcadm, startShop } from '../../support/shop.js'

const shop = await startShop(t)
const cwd = await installConsumer('recipes')
const here = await shop.here()
await kcadm(block('docs/recipes/mcp.md', 'create client-scopes', here))
save(cwd, block('docs/recipes/mcp.md', '// mcp-server.js', here))
const start = (t) => startApp(t, cwd, 'mcp-server.js', here[3000])

async function assistantToken(username) {
  const common = { client_id: 'assistant', redirect_uri: `http://localhost:${here[4000]}/callback` }
  const code_verifier = 'v'.repeat(43)
  const code_challenge = createHash('sha256').update(code_verifier).digest('base64url')
  const query = new URLSearchParams({
    ...common,
    response_type: 'code',
    scope: 'orders:read',
    code_challenge,
    code_challenge_method: 'S256',
  })
  const { searchParams } = await authorize(
    `${shop.issuer}/protocol/openid-connect/auth?${query}`,
    username,
  )
  return (
    await grant(shop.issuer, {
      ...common,
      grant_type: 'authorization_code',
      code: searchParams.get('code'),
      code_verifier,
    })
  ).access_token
}
const PING = {
  json: { jsonrpc: '2.0', id: 1, method: 'ping' },
  headers: { accept: 'application/json, text/event-stream' },
}

t.test("the SDK's client learns the scope, signs in at Keycloak and calls a tool", async (t) => {
  const server = await start(t)
  for (const version of ['1', '2']) {
    const args = [
      'mcp-client.js',
      version,
      `${server.url}/mcp`,
      `http://localhost:${here[4000]}/callback`,
    ]
    const client = spawn(process.execPath, args, { cwd, stdio: ['pipe', 'pipe', 'inherit'] })
    t.teardown(() => client.kill())
    const lines = createInterface(client.stdout)[Symbol.asyncIterator]()
    const signIn = new URL((await lines.next()).value)
    t.match(signIn.searchParams.get('scope'), /^orders:read\b/)
    client.stdin.end(String(await authorize(signIn, 'bob')))
    t.equal((await lines.next()).value, 'The orders of bob', `version ${version}`)
  }

  const called = new URL(`${server.url}/mcp`)
  const [, pointer] = /resource_metadata="([^"]+)"/.exec(
    (await fetch(called)).headers.get('www-authenticate'),
  )
  const strict = await oauth.processResourceDiscoveryResponse(called, await fetch(pointer))
  t.has(
    strict,
    { authorization_servers: [shop.issuer], scopes_supported: ['orders:read'] },
    'a strict client takes the metadata',
  )

  const redirect = `http://localhost:${here[4000]}/callback`
  const query = new URLSearchParams({
    client_id: 'assistant',
    response_type: 'code',
    redirect_uri: redirect,
    scope: 'orders:write',
  })
  t.equal(
    (await authorize(`${shop.issuer}/protocol/openid-connect/auth?${query}`)).searchParams.get(
      'error',
    ),
    'invalid_scope',
  )
})

t.test(
  "an admin's assistant does not reach the REST API, nor the REST API's token the server",
  async (t) => {
    const [server, token] = [await start(t), await assistantToken('ann')]
    const rest = await guardedApp(t, { issuer: shop.issuer, audience: 'orders' }, (app) =>
      app.get('/', handler),
    )
    t.strictSame(
      [await outcome(rest, '/', token), decodeJwt(token).realm_access],
      ['401 audience_wrong', undefined],
    )
    t.equal(
      await server.answer('/mcp', (await shop.signIn('ann')).access_token, PING),
      '401 audience_wrong',
    )
  },
)

t.test('a foreign origin is refused, but may read the metadata', async (t) => {
  const [server, token] = [await start(t), await assistantToken('bob')]
  const [listed, foreign] = [`http://localhost:${here[4000]}`, 'https://other.example']
  async function from(origin, route, bearer, json) {
    const { status, headers } = await server.send(route, bearer, {
      json,
      headers: { ...PING.headers, origin, 'access-control-request-method': 'POST' },
    })
    return `${status} ${headers.get('access-control-allow-origin')}`
  }
  const metadata = '/.well-known/oauth-protected-resource/mcp'
  t.strictSame(
    [
      await from(foreign, '/mcp', token, PING.json),
      await from(listed, '/mcp', token, PING.json),
      await from(listed, '/mcp', undefined, PING.json),
      await from(listed, 'OPTIONS /mcp'),
      await from(foreign, metadata),
      await from(foreign, `OPTIONS ${metadata}`),
    ],
    ['403 null', `200 ${listed}`, `401 ${listed}`, `204 ${listed}`, '200 *', '204 *'],
  )
})

t.test('watch works with that audience', async (t) => {
  const [server, token] = [await start(t), await assistantToken('bob')]
  t.match(await server.answer('/mcp', token, PING), /^200 /)
  await admin('PUT', `/${shop.name}/users/${decodeJwt(token).sub}`, { enabled: false })
  await until(async () => (await server.answer('/mcp', token, PING)) === '401 token_inactive')
  t.notMatch(server.output(), 'REALMGATE_')
})
