import type { FastifyInstance } from 'fastify'
import { describeAccess, describePermission, describeRole } from '../../access/describe.js'
import { effectiveAccess, type Policy } from '../../access/policy.js'
import { flatten, rolesNamed } from '../../access/requirement.js'
import { isObject, type Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import type { ListedRoute } from '../route-table.js'

/** Carries a route's identity through @fastify/swagger, which may rename paths. It never reaches the reader. */
const MARK = 'x-realmgate-route'

const REFUSAL_SCHEMA = {
  type: 'object',
  required: ['statusCode', 'code', 'error', 'message'],
  properties: {
    statusCode: { type: 'integer' },
    code: { type: 'string' },
    error: { type: 'string' },
    message: { type: 'string' },
  },
}

type Generate = (options?: { yaml?: boolean }) => Json | string

let tablesDescribed = 0

/**
 * Makes `app.swagger()` show the enforced access. The finished document is edited, not the routes' schemas: a response
 * schema would filter what a custom error handler sends, and one schema cannot tell a route's methods apart.
 */
export async function describeInOpenApi(
  app: FastifyInstance,
  routes: readonly ListedRoute[],
  acceptsCertificates: boolean,
): Promise<void> {
  let owner = app as { swagger?: unknown } | null
  while (owner && !Object.hasOwn(owner, 'swagger'))
    owner = Object.getPrototypeOf(owner) as typeof owner
  if (typeof owner?.swagger !== 'function') return
  const generate = (owner.swagger as Generate).bind(owner)
  const { stringify } = await import('yaml')

  // Fastify has compiled the schemas by now; only @fastify/swagger still reads these objects.
  const table = tablesDescribed++
  const byMark = new Map<unknown, ListedRoute>(
    routes.map((route, index) => [`${table}.${index}`, route]),
  )
  for (const [mark, { options }] of byMark)
    Object.assign(options, { schema: { ...options.schema, [MARK]: mark } })

  let document: Json | undefined
  const described: Generate = (options) => {
    document ??= withAccess(generate() as Json, byMark, acceptsCertificates)
    return options?.yaml === true ? stringify(document, { aliasDuplicateObjects: false }) : document
  }
  Object.assign(owner, { swagger: described })
}

function withAccess(
  document: Json,
  byMark: ReadonlyMap<unknown, ListedRoute>,
  acceptsCertificates: boolean,
): Json {
  const setup = {
    schemes: tokenSchemes(document),
    isVersion2: document.swagger !== undefined,
    acceptsCertificates,
  }
  for (const item of Object.values(isObject(document.paths) ? document.paths : {}).filter(
    isObject,
  )) {
    for (const [method, marked] of Object.entries(item)) {
      if (!isObject(marked)) continue
      const { [MARK]: mark, ...operation } = marked
      const policy = byMark.get(mark)?.policies.get(method.toUpperCase())
      if (policy) item[method] = describeOperation(operation, policy, setup)
    }
  }
  return document
}

/** The document's schemes that carry a token, each with whether it can name scopes. One is added if there is none. */
function tokenSchemes(document: Json): Array<[name: string, hasScopes: boolean]> {
  const isVersion2 = document.swagger !== undefined
  const parent = (isVersion2 ? document : (document.components ??= {})) as Json
  const field = isVersion2 ? 'securityDefinitions' : 'securitySchemes'
  const declared = (parent[field] ?? {}) as Record<
    string,
    { type?: string; scheme?: string; name?: string }
  >
  const found = Object.entries(declared).flatMap(([name, scheme]): Array<[string, boolean]> => {
    if (scheme.type === 'oauth2' || scheme.type === 'openIdConnect') return [[name, true]]
    return (scheme.scheme ?? '').toLowerCase() === 'bearer' ||
      scheme.name?.toLowerCase() === 'authorization'
      ? [[name, false]]
      : []
  })
  if (found.length > 0) return found
  const bearer = isVersion2
    ? { type: 'apiKey', in: 'header', name: 'Authorization' }
    : { type: 'http', scheme: 'bearer', bearerFormat: 'JWT' }
  parent[field] = { ...declared, realmgate: bearer }
  return [['realmgate', false]]
}

interface DocumentSetup {
  readonly schemes: ReturnType<typeof tokenSchemes>
  readonly isVersion2: boolean
  readonly acceptsCertificates: boolean
}

function describeOperation(
  operation: Json,
  policy: Policy,
  { schemes, isVersion2, acceptsCertificates }: DocumentSetup,
): Json {
  const { mode, requirements } = policy
  // A route that is public to us may have other security of its own, such as basic authentication.
  if (mode === 'public') return { security: [], ...operation }
  const scopes = [...new Set(requirements.flatMap((requirement) => toList(requirement.scopes)))]
  const roles = [...new Set(requirements.flatMap(flatten).flatMap(rolesNamed).map(describeRole))]
  const permissions = [
    ...new Set(
      requirements
        .flatMap(flatten)
        .flatMap((each) => toList(each.permissions).map(describePermission)),
    ),
  ]
  const orUnproven = acceptsCertificates
    ? ', or is bound to a client certificate that did not come with it'
    : ''
  const access = describeAccess(effectiveAccess(policy))
  const refusal = (description: string): Json =>
    isVersion2
      ? { description, schema: REFUSAL_SCHEMA }
      : { description, content: { 'application/json': { schema: REFUSAL_SCHEMA } } }
  return {
    ...operation,
    description: [operation.description, `Access: \`${access.replaceAll('`', "'")}\``]
      .filter((part) => typeof part === 'string')
      .join('\n\n'),
    security: [
      ...schemes.map(([name, hasScopes]) => ({ [name]: hasScopes ? scopes : [] })),
      ...(mode === 'optional' ? [{}] : []),
    ],
    ...(roles.length > 0 && { 'x-required-roles': roles }),
    ...(permissions.length > 0 && { 'x-required-permissions': permissions }),
    responses: {
      ...(mode !== 'deny' && {
        401: refusal(`The access token is missing or not valid${orUnproven}.`),
      }),
      ...((mode === 'deny' || requirements.length > 0) && {
        403: refusal('The caller lacks the right.'),
      }),
      ...(operation.responses as Json | undefined),
    },
  }
}
