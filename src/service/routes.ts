// The example routes and health probes of the standalone API behind `realmgate serve`.
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { requireRole } from '../index.js'

const PUBLIC = { access: 'public' } as const

const stringSchema = { type: 'string' }
const stringListSchema = { type: 'array', items: stringSchema }
const greetingResponse = {
  200: { description: 'A greeting.', content: { 'text/plain': { schema: stringSchema } } },
}
const healthSchema = (description: string): object => ({
  description,
  type: 'object',
  required: ['status'],
  properties: { status: stringSchema },
})

const principalSchema = {
  description: 'The caller.',
  type: 'object',
  properties: {
    subject: stringSchema,
    username: stringSchema,
    email: stringSchema,
    issuer: stringSchema,
    clientId: stringSchema,
    sessionId: stringSchema,
    roles: stringListSchema,
    clientRoles: { type: 'object', additionalProperties: stringListSchema },
    groups: stringListSchema,
    scopes: stringListSchema,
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
    { config: PUBLIC, schema: { summary: 'For anyone', response: greetingResponse } },
    async () => 'Something!',
  )
  app.get(
    '/me',
    { schema: { summary: 'The caller, as the token tells', response: { 200: principalSchema } } },
    async (request, reply) => reply.header('cache-control', 'no-store').send(request.principal),
  )
  app.get(
    '/user/something',
    {
      preHandler: requireRole('USER'),
      schema: { summary: 'For users', response: greetingResponse },
    },
    greet,
  )
  app.get(
    '/admin/something',
    {
      preHandler: requireRole('ADMIN'),
      schema: { summary: 'For admins', response: greetingResponse },
    },
    greet,
  )
  app.get(
    '/super-admin/something',
    {
      preHandler: requireRole('SUPER_ADMIN'),
      schema: { summary: 'For super admins', response: greetingResponse },
    },
    greet,
  )

  // Health probes arrive every few seconds and would flood the log.
  const probeOptions = { config: PUBLIC, logLevel: 'warn' } as const
  app.get(
    '/health/live',
    {
      ...probeOptions,
      schema: { summary: 'Whether the process runs', response: { 200: healthSchema('It runs.') } },
    },
    async () => ({ status: 'live' }),
  )
  app.get(
    '/health/ready',
    {
      ...probeOptions,
      schema: {
        summary: 'Whether tokens can be judged',
        response: { 200: healthSchema('They can.'), 503: healthSchema('They cannot.') },
      },
    },
    async (_request, reply) =>
      app.realmgate.status().ready
        ? { status: 'ready' }
        : reply.code(503).send({ status: 'not ready' }),
  )
}
