import type { FastifyInstance, FastifyRequest } from 'fastify'
import { requireAccess, requireRole, type Principal } from 'fastify-realmgate'
import type { Queries } from './database.js'
import { companyOf, isAdminOf } from './permissions.js'

export interface Profile {
  id: string
  username: string
  company: string | null
}

declare module 'fastify' {
  interface FastifyRequest {
    /** The caller's own; `null` for a visitor. */
    profile: Profile | null
  }
}

const PAGE_SIZE = 100
const uuid = { type: 'string', pattern: '^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$' }
const profile = {
  type: 'object',
  properties: { id: uuid, username: { type: 'string' }, company: { type: ['string', 'null'] } },
}

/** Makes the profile at the user's first request, and keeps it in step with Keycloak. Most requests only read it. */
export async function profileOf({ query }: Queries, principal: Principal): Promise<Profile | null> {
  const { issuer, subject, username = subject } = principal
  const company = companyOf(principal)
  const [known] = await query<Profile>(
    'SELECT id, username, company FROM profiles WHERE issuer = $1 AND subject = $2',
    [issuer, subject],
  )
  if (known?.username === username && known.company === company) return known
  const [saved = null] = await query<Profile>(
    `INSERT INTO profiles (issuer, subject, username, company) VALUES ($1, $2, $3, $4)
     ON CONFLICT (issuer, subject) DO UPDATE SET username = excluded.username, company = excluded.company
     RETURNING id, username, company`,
    [issuer, subject, username, company],
  )
  return saved
}

export async function profileRoutes(
  app: FastifyInstance,
  { database: { query } }: { database: Queries },
): Promise<void> {
  app.get(
    '/profiles/me',
    { schema: { response: { 200: profile } } },
    async (request) => request.profile,
  )

  app.get<{ Querystring: { after?: string } }>(
    '/profiles',
    {
      preHandler: requireRole('ADMIN'),
      schema: {
        querystring: { type: 'object', properties: { after: uuid } },
        response: {
          200: {
            type: 'object',
            properties: {
              profiles: { type: 'array', items: profile },
              next: { type: ['string', 'null'] },
            },
          },
        },
      },
    },
    async (request) => {
      // `company = NULL` is never true, so an admin without a company gets nobody.
      const rows = await query<Profile>(
        'SELECT id, username, company FROM profiles WHERE company = $1 AND ($2::uuid IS NULL OR id > $2) ORDER BY id LIMIT $3',
        [companyOf(request.requirePrincipal()), request.query.after ?? null, PAGE_SIZE + 1],
      )
      return {
        profiles: rows.slice(0, PAGE_SIZE),
        next: rows.length > PAGE_SIZE ? rows[PAGE_SIZE - 1]?.id : null,
      }
    },
  )

  const wanted = new WeakMap<FastifyRequest, Profile | undefined>()
  const load = async (request: FastifyRequest<{ Params: { id: string } }>): Promise<void> => {
    wanted.set(
      request,
      (
        await query<Profile>('SELECT id, username, company FROM profiles WHERE id = $1', [
          request.params.id,
        ])
      )[0],
    )
  }
  // One that does not exist is refused like a stranger's, so nobody learns which do.
  const mayRead = requireAccess({
    check(principal, request) {
      const found = wanted.get(request)
      return (
        found !== undefined &&
        (found.id === request.profile?.id || isAdminOf(principal, found.company))
      )
    },
  })
  const schema = {
    params: { type: 'object', properties: { id: uuid } },
    response: { 200: profile },
  }
  app.get<{ Params: { id: string } }>(
    '/profiles/:id',
    { preHandler: [load, mayRead], schema },
    async (request) => wanted.get(request),
  )
}
