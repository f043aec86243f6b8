// An app that a test blocks or freezes. It prints how its first guarded request went.
import Fastify from 'fastify'
import realmgate from 'fastify-realmgate'

const { ISSUER, TOKEN, TENANTS } = process.env
const block = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2000)
const realm = { audience: 'api', introspection: { clientId: 'api', clientSecret: 'secret' } }
// The answer is there in time, but this process does not run to see it.
const resolve = () =>
  new Promise(
    (answer) => (setImmediate(block), setTimeout(() => setTimeout(answer, 20, realm), 20)),
  )

const app = Fastify()
await app.register(realmgate, {
  ...(TENANTS ? { tenants: { baseUrl: TENANTS, resolve } } : { issuer: ISSUER, ...realm }),
  timeoutSeconds: 1,
  fetch: (url, init) => (init.method === 'POST' && setImmediate(block), fetch(url, init)),
})
app.get('/', { config: { access: { introspect: true } } }, async () => 'ok')
block()
console.log((await app.inject({ url: '/', headers: { authorization: `Bearer ${TOKEN}` } })).body)
await app.close()
