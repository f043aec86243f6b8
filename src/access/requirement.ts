import type { FastifyRequest } from 'fastify'
import * as v from 'valibot'
import { permissionNameProblem } from '../keycloak/permission-request.js'
import { deepFreeze, isObject } from '../lib/json.js'
import { toList } from '../lib/list.js'
import {
  callback,
  strictObject,
  httpUrl,
  nonEmptyArray,
  parseOrThrow,
  nonBlankString,
  scopeToken,
  type Schema,
} from '../lib/schema.js'
import { show } from '../lib/show.js'
import type { Principal, Role } from '../principal.js'
import type { NameSource, NameFunction } from './request-names.js'

export interface Permission {
  /** The name or id of a resource of the `introspection` client. A resource that a user owns must be named by its id. */
  resource: NameSource
  /** Leave it out only for a resource that has no scopes. */
  scope?: string
}

export interface Organization {
  alias: NameSource
  /** A realm role that the caller must hold in that organization. */
  role?: string
}

/** A method's parameter may be declared narrower, as `FastifyRequest<{ Params: { id: string } }>` is. */
type Check = {
  check(principal: Principal, request: FastifyRequest): boolean | Promise<boolean>
}['check']

/** Every field given must hold. */
export interface Requirement {
  role?: Role
  /** At least one of these. */
  anyRole?: readonly Role[]
  allRoles?: readonly Role[]
  /** All of these. */
  scopes?: readonly string[]
  /** At least one of these, as the `groups` claim spells them. */
  anyGroup?: readonly string[]
  /** A member of this organization. */
  organization?: Organization
  /** Keycloak's Authorization Services must grant every one. Needs `introspection`. */
  permissions?: readonly Permission[]
  /** Whose tokens count here; `'any'` for every trusted realm. */
  issuer?: string | readonly string[]
  /** Step-up: the token's `acr` must be one of these. */
  acr?: readonly string[]
  /** Step-up: most seconds since the user last signed in (`auth_time`). */
  maxAgeSeconds?: number
  /** The token must be bound to a key, and come with a proof. Needs `resourceUrl`. */
  dpop?: true
  /** Ask Keycloak about the token on each request. Needs `introspection`. */
  introspect?: true
  /** Runs after the body is parsed. Only `true` allows; anything else, or a throw, refuses. */
  check?: Check
  /** At least one of these. */
  anyOf?: readonly Requirement[]
}

/** `public` ignores credentials, even bad ones. `optional` admits no token, but refuses a bad one. */
export type Access = 'public' | 'optional' | 'authenticated' | 'deny' | (Requirement & object)

const KEYWORDS = ['public', 'optional', 'authenticated', 'deny'] as const

const role = v.union(
  [nonBlankString, strictObject({ client: nonBlankString, name: nonBlankString })],
  "must be a role's name, or { client, name }",
)

const wholeSeconds = v.pipe(
  v.number('must be a whole number of seconds'),
  v.safeInteger('must be a whole number of seconds'),
  v.gtValue(0, 'must be more than 0'),
)

/** `{ role: process.env.ROLE }` with the variable unset must not mean "no role needed". */
const noUndefinedField = v.rawCheck<unknown>(({ dataset: { value: input }, addIssue }) => {
  if (!isObject(input)) return
  for (const key of Object.keys(input).filter((name) => input[name] === undefined))
    addIssue({
      message: 'is undefined: give it a value or leave it out',
      path: [{ type: 'object', origin: 'value', input, key, value: undefined }],
    })
})

const nameOrFunction = (name: Schema<string>): Schema<NameSource> =>
  v.lazy((value): Schema<NameSource> =>
    typeof value === 'function' ? callback<NameFunction>() : name,
  )

const askable = v.pipe(
  nonBlankString,
  v.check(
    (name) => permissionNameProblem(name) === undefined,
    ({ input }) =>
      `${permissionNameProblem(input)}. Rename it in Keycloak, or for a resource give its id`,
  ),
)

const permissionScope = v.pipe(
  askable,
  v.excludes(',', 'holds a comma, which Keycloak reads as two scopes'),
)

const permission = v.pipe(
  v.unknown(),
  noUndefinedField,
  strictObject({ resource: nameOrFunction(askable), scope: v.optional(permissionScope) }),
)

const organization = v.pipe(
  v.unknown(),
  noUndefinedField,
  strictObject({ alias: nameOrFunction(nonBlankString), role: v.optional(nonBlankString) }),
)

const requirementShape = {
  role: v.optional(role),
  anyRole: v.optional(nonEmptyArray(role)),
  allRoles: v.optional(nonEmptyArray(role)),
  scopes: v.optional(nonEmptyArray(scopeToken)),
  anyGroup: v.optional(nonEmptyArray(nonBlankString)),
  organization: v.optional(organization),
  permissions: v.optional(nonEmptyArray(permission)),
  issuer: v.optional(
    v.union(
      [v.literal('any'), httpUrl, nonEmptyArray(httpUrl)],
      "must be an issuer's URL, a list of them, or 'any'",
    ),
  ),
  acr: v.optional(nonEmptyArray(scopeToken)),
  maxAgeSeconds: v.optional(wholeSeconds),
  dpop: v.optional(v.literal(true, 'must be true, or left out')),
  introspect: v.optional(v.literal(true, 'must be true, or left out')),
  check: v.optional(callback<NonNullable<Requirement['check']>>()),
  anyOf: v.optional(nonEmptyArray(v.lazy((): Schema<Requirement> => requirementSchema))),
}

const requirementSchema: Schema<Requirement> = v.pipe(
  v.unknown(),
  noUndefinedField,
  strictObject(requirementShape),
  v.check(
    (value) => Object.keys(value).length > 0,
    "is empty: name what is required, or use 'authenticated'",
  ),
)

/** A checked and frozen copy. `name` starts the message of the TypeError. */
export function parseRequirement(value: unknown, name: string): Requirement {
  const requirement = parseOrThrow(requirementSchema, value, name)
  deepFreeze(requirement)
  return requirement
}

export function parseAccess(value: unknown, name: string): Access {
  if (isObject(value)) return parseRequirement(value, name)
  const keyword = KEYWORDS.find((known) => known === value)
  if (keyword) return keyword
  const hint = typeof value === 'function' ? '. A guard belongs in preHandler' : ''
  throw new TypeError(
    `${name} must be '${KEYWORDS.join("', '")}' or a requirement such as { role: 'ADMIN' }, but is ${show(value)}${hint}`,
  )
}

export const isOpenAccess = (access: Access): access is 'public' | 'optional' =>
  access === 'public' || access === 'optional'

/** Apps have fields of their own under these names, so only a value of our shape is taken for ours. */
export const COMMON_NAMES = ['organization', 'permissions'] as const

export function isOurField(name: string, value: unknown): boolean {
  if (!COMMON_NAMES.some((common) => common === name)) return Object.hasOwn(requirementShape, name)
  // `[{ resource }]` alone is too common a shape to stop an app's boot for.
  return (
    v.is(requirementSchema, { [name]: value }) &&
    (name !== 'permissions' || (value as Permission[]).some(({ scope }) => scope))
  )
}

/** Whether a value that has not been checked is meant as access of ours, though it may have mistakes. */
export const looksLikeAccess = (value: unknown): boolean =>
  isObject(value)
    ? Object.entries(value).some(([name, field]) => isOurField(name, field))
    : KEYWORDS.some((known) => known === value)

export const isRestrictiveAccess = (value: unknown): boolean =>
  looksLikeAccess(value) && !isOpenAccess(value as Access)

/** The requirement and all that are nested in it. */
export function flatten(requirement: Requirement): Requirement[] {
  return [requirement, ...toList(requirement.anyOf).flatMap(flatten)]
}

/** Whether the field is given at any depth. */
export const uses = (requirement: Requirement, field: keyof Requirement): boolean =>
  requirement[field] !== undefined ||
  requirement.anyOf?.some((choice) => uses(choice, field)) === true

export const hasCheck = (requirement: Requirement): boolean => uses(requirement, 'check')

/** The roles that a requirement names itself. */
export const rolesNamed = ({ role, anyRole, allRoles }: Requirement): Role[] => [
  ...toList(role),
  ...toList(anyRole),
  ...toList(allRoles),
]

/** The functions that give a requirement its names, at any depth. */
export const nameFunctionsIn = (requirement: Requirement): NameFunction[] =>
  flatten(requirement)
    .flatMap(({ organization, permissions }) => [
      organization?.alias,
      ...toList(permissions).map(({ resource }) => resource),
    ])
    .filter((name) => typeof name === 'function')

/** What the administrator of a realm can give to anyone. */
const GRANTABLE = [
  'role',
  'anyRole',
  'allRoles',
  'scopes',
  'anyGroup',
  'organization',
  'permissions',
] as const

/** Whether these, which must all hold, could let what just any realm grants count. */
export function lacksIssuerConstraint(requirements: readonly Requirement[]): boolean {
  const namesIssuer = (each: Requirement): boolean =>
    each.issuer !== undefined || each.anyOf?.every(namesIssuer) === true
  const asksUnbound = (each: Requirement): boolean =>
    !namesIssuer(each) &&
    (GRANTABLE.some((field) => each[field] !== undefined) || toList(each.anyOf).some(asksUnbound))
  // `{ issuer: 'any', scopes }` speaks of those scopes. Only on its own does 'any' speak for the route's other requirements.
  const speaksForAll = (each: Requirement): boolean =>
    (each.issuer !== undefined && (each.issuer !== 'any' || Object.keys(each).length === 1)) ||
    each.anyOf?.every(speaksForAll) === true
  return !requirements.some(speaksForAll) && requirements.some(asksUnbound)
}
