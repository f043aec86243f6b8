// It only has to compile, under the strictest settings.
import Fastify, { type FastifyRequest } from 'fastify'
import realmgate, { requireAccess, type Principal, type Requirement } from 'fastify-realmgate'

interface ById {
  id: number
}

const app = Fastify()
await app.register(realmgate, {
  issuer: 'https://id.example/realms/a',
  audience: 'api',
  clientCertificate: (request) => request.headers['x-cert'],
})

app.get(
  '/:org',
  { config: { access: { organization: { alias: (request) => request.params.org } } } },
  async () => '',
)
requireAccess({ organization: { alias: (request) => request.headers['x-org'], role: 'ADMIN' } })
requireAccess({
  organization: {
    alias: (request: FastifyRequest<{ Params: { org: string } }>) => request.params.org,
  },
})
requireAccess({
  permissions: [
    { resource: ({ query }) => query.name, scope: 'view' },
    { resource: ({ params }) => `order-${params.id}`, scope: 'view' },
  ],
})
// @ts-expect-error It cannot be async.
requireAccess({ organization: { alias: async () => 'acme' } })

app.get<{ Params: ById }>(
  '/:id',
  {
    config: {
      access: {
        check: (principal, request: FastifyRequest<{ Params: ById; Body: { owner: string } }>) =>
          request.params.id > 0 && request.body.owner === principal.subject,
      },
    },
  },
  async (request) => request.requirePrincipal().organizations.acme?.includes('ADMIN'),
)
const cast: Requirement = { check: (_principal, request) => (request.params as ById).id === 1 }
export const called = (principal: Principal, request: FastifyRequest) =>
  cast.check?.(principal, request)
