// A user's app. The package test compiles it strictly against the installed package, and runs it.
import { createClient } from '@redis/client'
import Fastify from 'fastify'
import realmgate, {
  isRefusal,
  requireAccess,
  requireRole,
  type Principal,
  type RealmgateOptions,
} from 'fastify-realmgate'
import browser from 'fastify-realmgate/browser'
import { redisStore } from 'fastify-realmgate/redis'
import { startTestIssuer } from 'fastify-realmgate/testing'

declare module 'fastify-realmgate' {
  interface Claims {
    company?: string
  }
}

const issuer = await startTestIssuer({ audience: 'api' })
const options: RealmgateOptions = {
  issuer: issuer.url,
  audience: 'api',
  fetch,
  rules: [{ path: '/orders/**', access: { role: 'USER' } }],
}
const app = Fastify()
await app.register(realmgate, options)
app.setErrorHandler(async (error) => ({ code: isRefusal(error) ? error.code : 'other' }))
app.setNotFoundHandler({ config: { access: 'public' } }, (_request, reply) =>
  reply.send('the page'),
)
app.addHook('preHandler', requireRole('USER'))
app.addHook('preHandler', async (request, reply) => requireRole('USER')(request, reply))

app.get<{ Params: { id: string } }>(
  '/orders/:id',
  { preHandler: [requireAccess({ check: (principal) => principal.hasRole('USER') })] },
  async (request) => {
    const principal: Principal = request.requirePrincipal()
    const company: string | undefined = principal.claims.company
    return request.params.id && company
  },
)

export function mistakes(): void {
  const http2 = Fastify({ http2: true }).get(
    '/',
    { preHandler: requireRole('USER') },
    async () => '',
  )
  http2.addHook('preHandler', async (request, reply) => requireRole('USER')(request, reply))
  app.register(realmgate, { ...options, revocation: { store: redisStore(createClient()) } })
  // @ts-expect-error: the cookie secrets are missing
  app.register(browser, {
    clientId: 'web',
    clientSecret: 'secret',
    appUrl: 'http://localhost:3000',
  })
  // @ts-expect-error: not an access keyword
  app.get('/', { config: { access: 'open' } }, async () => '')
  // @ts-expect-error: the principal may be null
  app.get('/', async (request) => request.principal.subject)
  // @ts-expect-error: the principal is frozen
  app.get('/', async (request) => request.requirePrincipal().roles.push('ADMIN'))
}

const token = await issuer.token({ roles: ['USER'], claims: { company: 'acme' } })
const response = await app.inject({
  url: '/orders/1',
  headers: { authorization: `Bearer ${token}` },
})
console.log(response.statusCode, response.body)
await app.close()
await issuer.close()
