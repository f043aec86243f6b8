import { once } from 'node:events'
import { createServer, request as forward } from 'node:http'
import { createServer as createTlsServer } from 'node:https'
import { connect } from 'node:net'
import t from 'tap'
import { makeCertificate } from '../../support/certificates.js'
import { realmgate, serve } from '../../support/cli.js'
import { startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
const issuerPort = new URL(realm.url).port

async function listen(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  server.unref().on('connection', (socket) => socket.unref())
  return server.address().port
}

const toIssuer = (request, response) => {
  const target = {
    host: '127.0.0.1',
    port: issuerPort,
    path: request.url.replace(/^http:\/\/[^/]+/, ''),
    method: request.method,
  }
  request.pipe(
    forward(target, (answer) => answer.pipe(response.writeHead(answer.statusCode, answer.headers))),
  )
}

const certificate = makeCertificate('issuer')
const tlsPort = await listen(createTlsServer(certificate, toIssuer))

// It wants a password. Whatever it is asked for, it leads to the issuer, and its tunnels to the issuer's TLS port.
const seen = []
const admits = ({ method, url, headers }) => {
  seen.push(`${method} ${url}`)
  return headers['proxy-authorization'] === `Basic ${btoa('me:p@ss/word')}`
}
const proxy = createServer((request, response) =>
  admits(request) ? toIssuer(request, response) : response.writeHead(407).end(),
)
proxy.on('connect', (request, socket) => {
  if (!admits(request)) return socket.end('HTTP/1.1 407 Proxy Authentication Required\r\n\r\n')
  socket.on('error', () => {}).write('HTTP/1.1 200 OK\r\n\r\n')
  socket
    .pipe(
      connect(tlsPort, '127.0.0.1')
        .unref()
        .on('error', () => {}),
    )
    .pipe(socket)
})
const proxyUrl = `http://me:p%40ss%2Fword@127.0.0.1:${await listen(proxy)}`
const env = { KEYCLOAK_ISSUER: realm.url, KEYCLOAK_AUDIENCE: 'api' }
t.beforeEach(() => void (seen.length = 0))

t.test('no proxy is used unless our own variable names one', async (t) => {
  const server = await serve(t, {
    ...env,
    HTTP_PROXY: proxyUrl,
    HTTPS_PROXY: proxyUrl,
    http_proxy: proxyUrl,
  })
  t.same([await server.outcome('/me', await realm.token()), seen], ['ok', []])
})

t.test('plain calls are passed on, and counted in the metrics', async (t) => {
  const server = await serve(t, { ...env, KEYCLOAK_PROXY_URL: proxyUrl, METRICS_PORT: '0' })
  t.equal(await server.outcome('/me', await realm.token()), 'ok')
  t.same(seen, [
    `GET ${realm.url}/.well-known/openid-configuration`,
    `GET ${realm.url}/protocol/openid-connect/certs`,
  ])
  t.match(
    await (await fetch(/Metrics at ([^"]+)/.exec(server.seen.stdout)[1])).text(),
    'endpoint="keys",outcome="ok"} 1',
  )
})

t.test(
  'https goes through a tunnel, with its certificate checked, and introspection too',
  async (t) => {
    const secure = {
      ...env,
      KEYCLOAK_INTERNAL_URL: `https://localhost:${tlsPort}/realms/test`,
      KEYCLOAK_PROXY_URL: proxyUrl,
    }
    realm.introspect = () => ({ active: true, ...realm.claims() })
    const server = await serve(t, {
      ...secure,
      KEYCLOAK_CLIENT_SECRET: 'secret',
      NODE_EXTRA_CA_CERTS: certificate.certFile,
    })
    t.equal(await server.outcome('/me', await realm.token({ sub: undefined })), 'ok')
    t.same([...new Set(seen)], [`CONNECT localhost:${tlsPort}`])
    t.equal(
      await (await serve(t, secure)).outcome('/me', await realm.token()),
      '503 issuer_unavailable',
    )
  },
)

t.test('a proxy that refuses gives 503, and the log says so without its password', async (t) => {
  for (const internalUrl of [realm.url, `https://localhost:${tlsPort}/realms/test`]) {
    const server = await serve(t, {
      ...env,
      KEYCLOAK_INTERNAL_URL: internalUrl,
      KEYCLOAK_PROXY_URL: proxyUrl.replace('word', 'hidden'),
    })
    t.equal(await server.outcome('/me', await realm.token()), '503 issuer_unavailable')
    const { stdout } = await server.kill('SIGTERM')
    t.match(stdout, /proxy.*407/i)
    t.notMatch(stdout, 'hidden')
  }
})

t.test(
  'the tools use it too, but send it no password that was meant for this machine',
  async (t) => {
    const options = { env: { ...env, KEYCLOAK_PROXY_URL: proxyUrl } }
    await realmgate(['token', 'ann'], options)
    t.same(seen, [])
    t.equal((await realmgate(['explain', await realm.token()], options)).code, 0)
    t.equal(seen.length, 2)
  },
)

t.test('a URL that is none exits with a line that does not quote it', async (t) => {
  for (const url of [
    'proxy:3128',
    'socks5://me:hidden@proxy',
    'http://me:hid/den@proxy',
    'http://me:hid#den@proxy',
    'http://me:hid%@proxy',
  ]) {
    const { code, stderr } = await realmgate(['serve'], {
      env: { ...env, KEYCLOAK_PROXY_URL: url },
    })
    t.match(
      { code, stderr },
      { code: 2, stderr: /^realmgate: KEYCLOAK_PROXY_URL must be (?!.*hid)[^\n]+\n$/ },
      url,
    )
  }
})
