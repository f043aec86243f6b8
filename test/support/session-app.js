// One instance of an app whose sessions are in Redis.
import { createClient } from '@redis/client'
import Fastify from 'fastify'
import realmgate from 'fastify-realmgate'
import browser from 'fastify-realmgate/browser'
import { redisSessions } from 'fastify-realmgate/redis'

const { KEYCLOAK_ISSUER: issuer, REDIS_URL: url, HANG } = process.env
const client = await createClient({ url })
  .on('error', () => {})
  .connect()
const app = Fastify({ logger: { level: 'info' }, disableRequestLogging: true })

/** With HANG set, its refreshes never leave, so that it can be killed while it has the lock. */
function send(target, init) {
  if (!String(init.body).includes('grant_type=refresh_token')) return fetch(target, init)
  console.log('refreshing')
  return HANG ? new Promise(() => {}) : fetch(target, init)
}
await app.register(realmgate, {
  issuer,
  audience: 'demo-api',
  fetch: send,
  clockToleranceSeconds: 0,
  timeoutSeconds: 20,
})
await app.register(browser, {
  clientId: 'brief',
  clientSecret: 'secret',
  appUrl: 'https://app.example',
  cookieSecrets: ['o'.repeat(32)],
  store: redisSessions(client),
})
const realNow = Date.now
app.get('/clock/:secondsAhead', { config: { access: 'public' } }, async ({ params }) => {
  Date.now = () => realNow() + params.secondsAhead * 1000
  return 'set'
})
app.get('/me', async ({ principal }) => principal)
await app.listen({ host: '127.0.0.1', port: 0 })
