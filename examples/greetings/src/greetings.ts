import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { requireAccess } from 'fastify-realmgate'
import type { Queries } from './database.js'
import { checkedText } from './greeting-text.js'
import { isAdminOf, isSuperAdmin } from './permissions.js'
import { problem } from './problem.js'

interface Greeting {
  id: string
  authorId: string
  author: string
  company: string | null
  text: string
  createdAt: Date
}

const SELECT = `SELECT g.id::text, g.author_id AS "authorId", p.username AS author, g.company, g.text, g.created_at AS "createdAt"`

const id = { type: 'string', pattern: '^[1-9][0-9]{0,17}$' }
const greeting = {
  type: 'object',
  properties: {
    id,
    author: { type: 'string' },
    company: { type: ['string', 'null'] },
    text: { type: 'string' },
    createdAt: { type: 'string', format: 'date-time' },
    canDelete: { type: 'boolean' },
  },
}

/** The one rule, which both guards the route and tells the page where to show a button. */
function mayDelete(
  { principal, profile }: FastifyRequest,
  { authorId, company }: Greeting,
): boolean {
  return (
    principal !== null &&
    (authorId === profile?.id || isAdminOf(principal, company) || isSuperAdmin(principal))
  )
}

export async function greetingRoutes(
  app: FastifyInstance,
  { database: { query } }: { database: Queries },
): Promise<void> {
  app.get<{ Querystring: { before?: string; limit: number } }>(
    '/greetings',
    {
      config: { access: 'optional' },
      schema: {
        querystring: {
          type: 'object',
          properties: {
            before: id,
            limit: { type: 'integer', minimum: 1, maximum: 100, default: 20 },
          },
        },
        response: {
          200: {
            type: 'object',
            properties: {
              greetings: { type: 'array', items: greeting },
              next: { type: ['string', 'null'] },
            },
          },
        },
      },
    },
    async (request) => {
      const { before = null, limit } = request.query
      // By id and not by offset, so that new greetings do not shift the pages.
      const rows = await query<Greeting>(
        `${SELECT} FROM greetings g JOIN profiles p ON p.id = g.author_id WHERE $1::bigint IS NULL OR g.id < $1 ORDER BY g.id DESC LIMIT $2`,
        [before, limit + 1],
      )
      const page = rows.slice(0, limit)
      return {
        greetings: page.map((row) => ({ ...row, canDelete: mayDelete(request, row) })),
        next: rows.length > limit ? page.at(-1)?.id : null,
      }
    },
  )

  app.post<{ Body: { text: string }; Headers: { 'idempotency-key'?: string } }>(
    '/greetings',
    {
      schema: {
        headers: {
          type: 'object',
          properties: { 'idempotency-key': { type: 'string', minLength: 1, maxLength: 100 } },
        },
        body: { type: 'object', required: ['text'], properties: { text: { type: 'string' } } },
        response: { 201: greeting },
      },
    },
    async ({ body, headers, profile }, reply) => {
      const text = checkedText(body.text)
      // On a repeated key, the update changes nothing and returns the first greeting.
      const [saved] = await query<Greeting>(
        `WITH g AS (
           INSERT INTO greetings (author_id, company, text, idempotency_key) VALUES ($1, $2, $3, $4)
           ON CONFLICT (author_id, idempotency_key) DO UPDATE SET text = greetings.text
           RETURNING *
         ) ${SELECT} FROM g JOIN profiles p ON p.id = g.author_id`,
        [profile?.id, profile?.company, text, headers['idempotency-key'] ?? null],
      )
      if (saved?.text !== text) {
        throw problem(422, 'This Idempotency-Key was already used for another greeting')
      }
      return reply.code(201).send({ ...saved, canDelete: true })
    },
  )

  type ById = FastifyRequest<{ Params: { id: string } }>
  const wanted = new WeakMap<FastifyRequest, Greeting>()
  const load = async (request: ById): Promise<void> => {
    const [found] = await query<Greeting>(
      `${SELECT} FROM greetings g JOIN profiles p ON p.id = g.author_id WHERE g.id = $1`,
      [request.params.id],
    )
    if (!found) throw problem(404, 'There is no such greeting')
    wanted.set(request, found)
  }
  const isAllowed = requireAccess({
    check(_principal, request) {
      const found = wanted.get(request)
      return found !== undefined && mayDelete(request, found)
    },
  })
  const schema = { params: { type: 'object', properties: { id } } }
  app.delete<{ Params: { id: string } }>(
    '/greetings/:id',
    { preHandler: [load, isAllowed], schema },
    async (request: ById, reply: FastifyReply) => {
      await query('DELETE FROM greetings WHERE id = $1', [request.params.id])
      return reply.code(204).send()
    },
  )
}
