import type { FastifyInstance, FastifyRequest } from 'fastify'
import { requireRole } from '../index.js'

const PUBLIC = { access: 'public' } as const

const string = { type: 'string' }
const strings = { type: 'array', items: string }
const plainText = {
  200: { description: 'A greeting.', content: { 'text/plain': { schema: string } } },
}
const status = (description: string): object => ({
  description,
  type: 'object',
  required: ['status'],
  properties: { status: string },
})

const principal = {
  description: 'The caller.',
  type: 'object',
  properties: {
    subject: string,
    username: string,
    email: string,
    issuer: string,
    clientId: string,
    sessionId: string,
    roles: strings,
    clientRoles: { type: 'object', additionalProperties: strings },
    groups: strings,
    scopes: strings,
    expiresAt: { type: 'number' },
    claims: { type: 'object', additionalProperties: true },
  },
}

async function greet(request: FastifyRequest): Promise<string> {
  const { username, subject } = request.requirePrincipal()
  return `Something from ${username ?? subject}!`
}

export async function routes(app: FastifyInstance): Promise<void> {
  app.get(
    '/something',
    { config: PUBLIC, schema: { summary: 'For anyone', response: plainText } },
    async () => 'Something!',
  )
  app.get(
    '/me',
    { schema: { summary: 'The caller, as the token tells', response: { 200: principal } } },
    async (request, reply) => reply.header('cache-control', 'no-store').send(request.principal),
  )
  app.get(
    '/user/something',
    { preHandler: requireRole('USER'), schema: { summary: 'For users', response: plainText } },
    greet,
  )
  app.get(
    '/admin/something',
    { preHandler: requireRole('ADMIN'), schema: { summary: 'For admins', response: plainText } },
    greet,
  )
  app.get(
    '/super-admin/something',
    {
      preHandler: requireRole('SUPER_ADMIN'),
      schema: { summary: 'For super admins', response: plainText },
    },
    greet,
  )

  // Probes come every few seconds, and would drown the log.
  const probe = { config: PUBLIC, logLevel: 'warn' } as const
  app.get(
    '/health/live',
    {
      ...probe,
      schema: { summary: 'Whether the process runs', response: { 200: status('It runs.') } },
    },
    async () => ({ status: 'live' }),
  )
  app.get(
    '/health/ready',
    {
      ...probe,
      schema: {
        summary: 'Whether tokens can be judged',
        response: { 200: status('They can.'), 503: status('They cannot.') },
      },
    },
    async (_request, reply) =>
      app.realmgate.isReady() ? { status: 'ready' } : reply.code(503).send({ status: 'not ready' }),
  )
}
