// Adds each route's policy to the OpenAPI document of @fastify/swagger.
import type { FastifyInstance } from 'fastify'
import {
  describeAccess,
  describeConstraints,
  describePermission,
  describeRole,
} from '../access/describe.js'
import { effectiveAccess, withScopeGuards, type Policy } from '../access/policy.js'
import { flatten, rolesOf } from '../access/requirement.js'
import { isObject, type Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { constraintsOf, type ListedRoute } from './route-table.js'

/**
 * A temporary schema field that identifies a route in the output of @fastify/swagger, which may
 * rewrite paths. It is removed from the final document.
 */
const ROUTE_MARKER = 'x-realmgate-route'

/** The JSON body of the plugin's 401 and 403 responses. */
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

/** The type of `app.swagger`. */
type Generate = (options?: { yaml?: boolean }) => Json | string

/** Keeps route markers unique when the plugin is registered in several Fastify scopes. */
let nextRegistrationId = 0

/**
 * Makes `app.swagger()` show the access that is enforced. This edits the generated document instead
 * of describing access in the routes' schemas, for two reasons: a response schema would filter what
 * a custom error handler sends, and all methods of a route share one schema.
 */
export async function describeInOpenApi(
  app: FastifyInstance,
  routes: readonly ListedRoute[],
  acceptsCertificates: boolean,
): Promise<void> {
  // Find the Fastify scope that @fastify/swagger decorated, which may be a parent of `app`.
  let owner = app as { swagger?: unknown } | null
  while (owner && !Object.hasOwn(owner, 'swagger')) {
    owner = Object.getPrototypeOf(owner) as typeof owner
  }
  if (typeof owner?.swagger !== 'function') return
  const generate = (owner.swagger as Generate).bind(owner)
  const { stringify } = await import('yaml')

  // Adding the marker is safe: Fastify has already compiled the schemas, and only @fastify/swagger
  // still reads these objects.
  const registrationId = nextRegistrationId++
  const routesByMarker = new Map<unknown, ListedRoute>(
    routes.map((route, index) => [`${registrationId}.${index}`, route]),
  )
  for (const [marker, { options }] of routesByMarker) {
    Object.assign(options, { schema: { ...options.schema, [ROUTE_MARKER]: marker } })
  }

  let document: Json | undefined
  const generateWithAccess: Generate = (options) => {
    document ??= addAccessToDocument(generate() as Json, routesByMarker, acceptsCertificates)
    return options?.yaml === true ? stringify(document, { aliasDuplicateObjects: false }) : document
  }
  Object.assign(owner, { swagger: generateWithAccess })
}

function addAccessToDocument(
  document: Json,
  routesByMarker: ReadonlyMap<unknown, ListedRoute>,
  acceptsCertificates: boolean,
): Json {
  const setup = {
    schemes: ensureTokenSchemes(document),
    isSwagger2: document.swagger !== undefined,
    acceptsCertificates,
  }
  const routesByPath = new Map<string, ListedRoute[]>()
  for (const route of routesByMarker.values()) {
    routesByPath.set(route.options.url, [...toList(routesByPath.get(route.options.url)), route])
  }
  for (const pathItem of Object.values(isObject(document.paths) ? document.paths : {}).filter(
    isObject,
  )) {
    for (const [method, markedOperation] of Object.entries(pathItem)) {
      if (!isObject(markedOperation)) continue
      const { [ROUTE_MARKER]: marker, ...operation } = markedOperation
      const route = routesByMarker.get(marker)
      const policy = route?.policies.get(method.toUpperCase())
      if (!route || !policy) continue
      const accessLines = describeVariants(
        routesByPath.get(route.options.url) ?? [],
        method.toUpperCase(),
      )
      pathItem[method] = describeOperation(
        operation,
        { route, policy: withScopeGuards(policy), accessLines },
        setup,
      )
    }
  }
  return document
}

/**
 * Returns a line on the access of each route of one path and method. OpenAPI has a single operation
 * for routes that differ only in their version or host, so its description tells them apart.
 */
function describeVariants(routes: readonly ListedRoute[], method: string): string[] {
  const asCode = (text: string): string => `\`${text.replaceAll('`', "'")}\``
  const variants = routes.flatMap(({ options, policies }) => {
    const policy = policies.get(method)
    return policy && (options.schema as Json | undefined)?.hide !== true
      ? { policy, constraints: constraintsOf(options) }
      : []
  })
  return variants.map(({ policy, constraints }) => {
    const label =
      constraints && variants.length > 1 ? ` with ${asCode(describeConstraints(constraints))}` : ''
    return `Access${label}: ${asCode(describeAccess(effectiveAccess(withScopeGuards(policy))))}`
  })
}

interface TokenScheme {
  readonly name: string
  /** Whether the scheme supports OAuth scopes. */
  readonly hasScopes: boolean
}

/**
 * Returns the document's security schemes that carry a token. Adds a bearer scheme to the document
 * if it has no such scheme.
 */
function ensureTokenSchemes(document: Json): TokenScheme[] {
  const isSwagger2 = document.swagger !== undefined
  const parent = (isSwagger2 ? document : (document.components ??= {})) as Json
  const field = isSwagger2 ? 'securityDefinitions' : 'securitySchemes'
  const declared = (parent[field] ?? {}) as Record<
    string,
    { type?: string; scheme?: string; name?: string }
  >
  const schemes = Object.entries(declared).flatMap(([name, scheme]): TokenScheme[] => {
    if (scheme.type === 'oauth2' || scheme.type === 'openIdConnect') {
      return [{ name, hasScopes: true }]
    }
    return (scheme.scheme ?? '').toLowerCase() === 'bearer' ||
      scheme.name?.toLowerCase() === 'authorization'
      ? [{ name, hasScopes: false }]
      : []
  })
  if (schemes.length > 0) return schemes
  const bearer = isSwagger2
    ? { type: 'apiKey', in: 'header', name: 'Authorization' }
    : { type: 'http', scheme: 'bearer', bearerFormat: 'JWT' }
  parent[field] = { ...declared, realmgate: bearer }
  return [{ name: 'realmgate', hasScopes: false }]
}

interface DocumentSetup {
  readonly schemes: readonly TokenScheme[]
  readonly isSwagger2: boolean
  readonly acceptsCertificates: boolean
}

function describeOperation(
  operation: Json,
  { route, policy, accessLines }: { route: ListedRoute; policy: Policy; accessLines: string[] },
  { schemes, isSwagger2, acceptsCertificates }: DocumentSetup,
): Json {
  const { mode, requirements } = policy
  // A `public` route may declare other security, such as basic authentication, which is kept.
  const description = [operation.description, ...accessLines]
    .filter((part) => typeof part === 'string')
    .join('\n\n')
  if (mode === 'public') {
    return { security: [], ...operation, ...(accessLines.length > 1 && { description }) }
  }
  const scopes = [...new Set(requirements.flatMap((requirement) => toList(requirement.scopes)))]
  const roles = [...new Set(requirements.flatMap(flatten).flatMap(rolesOf).map(describeRole))]
  const permissions = [
    ...new Set(
      requirements
        .flatMap(flatten)
        .flatMap((requirement) => toList(requirement.permissions).map(describePermission)),
    ),
  ]
  const certificateClause = acceptsCertificates
    ? ', or is bound to a client certificate that did not come with it'
    : ''
  const appResponse = appErrorResponse(route, operation, isSwagger2)
  const refusalResponse = (description: string): Json =>
    appResponse
      ? { ...appResponse, description }
      : isSwagger2
        ? { description, schema: REFUSAL_SCHEMA }
        : { description, content: { 'application/json': { schema: REFUSAL_SCHEMA } } }
  return {
    ...operation,
    description,
    security: [
      ...schemes.map(({ name, hasScopes }) => ({ [name]: hasScopes ? scopes : [] })),
      // In OpenAPI, an empty entry means that credentials are optional.
      ...(mode === 'optional' ? [{}] : []),
    ],
    ...(roles.length > 0 && { 'x-required-roles': roles }),
    ...(permissions.length > 0 && { 'x-required-permissions': permissions }),
    responses: {
      ...(mode !== 'deny' && {
        401: refusalResponse(`The access token is missing or not valid${certificateClause}.`),
      }),
      ...((mode === 'deny' || requirements.length > 0) && {
        403: refusalResponse('The caller lacks the right.'),
      }),
      ...(operation.responses as Json | undefined),
    },
  }
}

/**
 * Returns the documented response for the route's `4xx` or `default` schema. Fastify serializes a
 * refusal with that schema, so the plugin's own body would be a wrong description.
 */
function appErrorResponse(
  { options }: ListedRoute,
  { responses }: Json,
  isSwagger2: boolean,
): Json | undefined {
  const declared = Object.keys(options.schema?.response ?? {}).map((status) => status.toLowerCase())
  // Swagger 2 has no ranges, so @fastify/swagger writes `4xx` as 400.
  const status = declared.includes('4xx')
    ? isSwagger2
      ? '400'
      : '4XX'
    : declared.find((name) => name === 'default')
  if (status === undefined) return undefined
  const response = isObject(responses) ? responses[status] : undefined
  return isObject(response) ? response : {}
}
