import { X509Certificate } from 'node:crypto'
import t from 'tap'
import { ask, guardedApp, handler, lastRefusal, outcome } from '../../support/app.js'
import { makeCertificate, tlsClient } from '../../support/certificates.js'
import { dpopHeaders, dpopKey } from '../../support/events.js'
import { startRealm } from '../../support/issuer.js'

const [REQUIRED, INVALID] = ['401 proof_required', '401 proof_invalid']
const realm = await startRealm(t)
const [server, ours, other] = ['server', 'ours', 'other'].map((name) => makeCertificate(name))
const [bound, plain] = [await realm.token({ cnf: ours.cnf }), await realm.token()]
const https = { key: server.key, cert: server.cert, requestCert: true, rejectUnauthorized: false }
const resourceUrl = 'https://api.example'

for (const http2 of [false, true]) {
  t.test(
    `on a TLS socket a cached token needs its certificate each time${http2 ? ', over HTTP/2' : ''}`,
    async (t) => {
      const clients = [ours, undefined, other].map((own) =>
        tlsClient(t, server, own, { allowH2: http2 }),
      )
      const app = await guardedApp(t, realm.options, undefined, { https, http2 })
      const url = await app.listen({ host: '127.0.0.1', port: 0 })
      for (let round = 0; round < 3; round++) {
        const outcomes = []
        for (const client of clients) {
          outcomes.push(await client.outcome(url, bound), await client.outcome(url, plain))
        }
        t.same(outcomes, ['ok', 'ok', REQUIRED, 'ok', INVALID, 'ok'])
      }
      await t.rejects(app.realmgate.verify(bound), { code: 'proof_required' })
      for (const { dispatcher } of clients) await dispatcher.destroy()
    },
  )
}

t.test("with clientCertificate, the socket's is the proxy's and does not count", async (t) => {
  const app = await guardedApp(
    t,
    { ...realm.options, clientCertificate: () => undefined },
    undefined,
    { https },
  )
  t.equal(
    await tlsClient(t, server, ours).outcome(
      await app.listen({ host: '127.0.0.1', port: 0 }),
      bound,
    ),
    REQUIRED,
  )
})

t.test(
  'clientCertificate may give the certificate as proxies write it, and anything else refuses',
  async (t) => {
    let give
    const app = await guardedApp(t, { ...realm.options, clientCertificate: () => give() })
    const rows = [
      [ours.cert, 'ok'],
      [new X509Certificate(ours.cert), 'ok'],
      [encodeURIComponent(ours.cert), 'ok'],
      [encodeURI(ours.cert), 'ok'],
      [new URLSearchParams({ '': ours.cert }).toString().slice(1), 'ok'],
      [ours.cert.replaceAll('\n', ' '), 'ok'],
      [ours.cert + other.cert, 'ok'],
      [other.cert + ours.cert, INVALID],
      [`${encodeURIComponent(ours.cert)}, ${encodeURIComponent(other.cert)}`, INVALID],
      [[ours.cert], INVALID],
      [ours.cnf['x5t#S256'], INVALID],
      ['%zz', INVALID],
      ['', REQUIRED],
      [undefined, REQUIRED],
    ]
    for (const [at, [given, expected]] of rows.entries()) {
      give = () => given
      t.equal(await outcome(app, '/', bound), expected, `row ${at}`)
    }
    for (give of [() => Promise.reject(new Error('late')), () => JSON.parse('{')]) {
      t.match(
        [await outcome(app, '/', bound), await outcome(app, '/', plain), lastRefusal(app).hint],
        [INVALID, 'ok', /must return a PEM/],
      )
    }
  },
)

t.test('a token needs all that it is bound to, and a certificate is no DPoP proof', async (t) => {
  const options = {
    ...realm.options,
    resourceUrl,
    clientCertificate: ({ headers }) => headers['x-cert'],
  }
  const app = await guardedApp(t, options, (app) =>
    app.get('/', handler).get('/dpop', { config: { access: { dpop: true } } }, handler),
  )
  const key = await dpopKey()
  const withCertificate = { headers: { 'x-cert': encodeURIComponent(ours.cert) } }
  const withProof = async (token, path, more) => ({
    headers: {
      ...more?.headers,
      ...(await dpopHeaders(token, key.proof(resourceUrl + path, token))),
    },
  })
  for (const [claims, expected] of [
    [{ cnf: ours.cnf }, ['ok', REQUIRED, REQUIRED, INVALID]],
    [{ cnf: ours.cnf, typ: 'DPoP' }, ['ok', REQUIRED, REQUIRED, INVALID]],
    [{ cnf: { ...ours.cnf, ...key.cnf } }, [REQUIRED, REQUIRED, REQUIRED, 'ok']],
    [{ cnf: { ...ours.cnf, unknown: 'binding' } }, [REQUIRED, REQUIRED, REQUIRED, INVALID]],
    [{ cnf: { 'x5t#S256': null } }, [INVALID, INVALID, REQUIRED, INVALID]],
  ]) {
    const token = await realm.token(claims)
    const outcomes = [
      await outcome(app, '/', token, withCertificate),
      await outcome(app, '/dpop', token, withCertificate),
      await outcome(app, '/', undefined, await withProof(token, '/')),
      await outcome(app, '/dpop', undefined, await withProof(token, '/dpop', withCertificate)),
    ]
    t.same(outcomes, expected, JSON.stringify(claims))
  }
  for (const headers of [{}, { 'x-cert': encodeURIComponent(other.cert) }]) {
    t.match(
      (await ask(app, '/', bound, { headers })).headers['www-authenticate'],
      /^Bearer [^,]*, [^,]*, error="invalid_token", error_description="[^"]*", DPoP /,
    )
  }
  t.has((await ask(app, '/.well-known/oauth-protected-resource')).json(), {
    tls_client_certificate_bound_access_tokens: true,
  })
})
