// Uses each entry point of the package, for the tests of bundlers and of TypeScript's resolution.
import Fastify from 'fastify'
import realmgate from 'fastify-realmgate'
import browser from 'fastify-realmgate/browser'
import { redisStore } from 'fastify-realmgate/redis'
import { startTestIssuer } from 'fastify-realmgate/testing'

async function main() {
  const issuer = await startTestIssuer({ audience: 'api' })
  const app = Fastify()
  await app.register(realmgate, { issuer: issuer.url, audience: 'api', logoutClients: ['web'] })
  await app.register(browser, {
    clientId: 'web',
    clientSecret: 'secret',
    appUrl: 'http://localhost:3000',
    cookieSecrets: ['o'.repeat(32)],
  })
  app.get('/', async (request) => request.requirePrincipal().username)
  const { body } = await app.inject({
    url: '/',
    headers: { authorization: `Bearer ${await issuer.token({ username: 'tester' })}` },
  })
  console.log(body, typeof redisStore)
  await Promise.all([app.close(), issuer.close()])
  await startTestIssuer({ realmFile: 'realm.json' }).catch((error) => console.log(error.message))
}

main()
