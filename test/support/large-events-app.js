// Starts the built plugin on a realm that has just saved almost 10,000 large events of one kind.
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import realmgate from '../../dist/index.js'

const [COUNT, PADDING] = [9900, 'x'.repeat(30_000)]
const issuer = 'http://keycloak.test/realms/test'
const firstMs = Date.now() - COUNT / 2
const eventAt = (index) => ({
  id: `event-${index}`,
  time: firstMs + Math.floor(index / 2),
  ...(process.env.KIND === 'events'
    ? { type: 'REVOKE_GRANT', details: { token_id: `${index}${PADDING}` } }
    : {
        operationType: 'UPDATE',
        resourceType: 'USER',
        resourcePath: `users/${index}`,
        representation: PADDING,
      }),
})
let served = 0

async function fetch(url) {
  const { pathname, searchParams: query } = new URL(url)
  const kind = pathname.split('/').at(-1)
  if (kind === 'config') return Response.json({ adminEventsEnabled: true, eventsEnabled: true })
  if (kind === 'token') {
    const claims = btoa(JSON.stringify({ iat: Math.floor(Date.now() / 1000) }))
    return Response.json({ access_token: `e30.${claims}.`, expires_in: 300 })
  }
  if (kind !== process.env.KIND || !query.has('dateFrom')) return Response.json([])
  const from = Math.max(2 * (query.get('dateFrom') - firstMs), 0)
  const length = Math.max(Math.min(COUNT - from, query.get('max')), 0)
  served = Math.max(served, length && from + length)
  return Response.json(Array.from({ length }, (_, index) => eventAt(from + index)))
}

const introspection = { clientId: 'api', clientSecret: 'secret' }
const app = await Fastify().register(realmgate, {
  issuer,
  audience: 'api',
  introspection,
  watch: true,
  fetch,
})
await app.ready()
while (app.realmgate.status().realms[0].watchAgeSeconds === Infinity) await sleep(10)
console.log(`read ${served} events`)
process.exit()
