// An app that shares revocations through Redis, with the default options.
import { createClient } from '@redis/client'
import Fastify from 'fastify'
import realmgate from 'fastify-realmgate'
import { redisStore } from 'fastify-realmgate/redis'

const client = await createClient({ url: process.env.REDIS_URL })
  .on('error', () => {})
  .connect()
const app = Fastify({ logger: true })
const store = redisStore(client)
await app.register(realmgate, {
  issuer: process.env.KEYCLOAK_ISSUER,
  audience: 'api',
  logoutClients: ['web'],
  revocation: { store },
})
await app.get('/me', async () => 'ok').listen({ host: '127.0.0.1', port: 0 })
