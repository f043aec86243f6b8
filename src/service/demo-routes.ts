// The routes that the service has without `--routes`. Your own module looks like this one, and
// imports from 'fastify-realmgate'.
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { requireRole, type Rule } from '../index.js'

/** The routes below also have a preHandler. These rules protect a new route that lacks one. */
export const rules: Rule[] = [
  { path: '/admin/**', access: { role: 'ADMIN' } },
  { path: '/super-admin/**', access: { role: 'SUPER_ADMIN' } },
]

const stringSchema = { type: 'string' }
const stringListSchema = { type: 'array', items: stringSchema }
const greetingResponse = {
  200: { description: 'A greeting.', content: { 'text/plain': { schema: stringSchema } } },
}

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
    organizations: { type: 'object', additionalProperties: stringListSchema },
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

export default async function routes(app: FastifyInstance): Promise<void> {
  app.get(
    '/something',
    { config: { access: 'public' }, schema: { summary: 'For anyone', response: greetingResponse } },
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
}
