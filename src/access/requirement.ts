// The `Requirement` and `Access` types, their validation, and helpers that inspect them.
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
import type { Principal, RealmRole, Role } from '../principal.js'
import type { NameSource, NameFunction } from './name-resolver.js'

export interface Permission {
  /**
   * The resource's name or id. The resource must belong to the Keycloak client in the
   * `introspection` option. If a user owns the resource, use its id.
   */
  resource: NameSource
  /** The authorization scope. Omit it only for a resource that has no scopes. */
  scope?: string
}

export interface Organization {
  /** The organization's alias in Keycloak, or a function that reads the alias from the request. */
  alias: NameSource
  /** A realm role that the caller must have in this organization. */
  role?: RealmRole
  /** In place of `role`: the caller must have at least one of these realm roles there. */
  anyRole?: readonly RealmRole[]
}

/**
 * Declared as a method, because TypeScript checks method parameters bivariantly. An app can then
 * annotate `request` with a narrower type, such as `FastifyRequest<{ Params: { id: string } }>`.
 */
type Check = {
  check(principal: Principal, request: FastifyRequest): boolean | Promise<boolean>
}['check']

/** The conditions for access to a route. The caller must meet every field that is set. */
export interface Requirement {
  /** The caller must have this role: a realm role's name, or `{ client, name }`. */
  role?: Role
  /** The caller must have at least one of these roles. */
  anyRole?: readonly Role[]
  /** The caller must have all of these roles. */
  allRoles?: readonly Role[]
  /** The token must have all of these OAuth scopes. */
  scopes?: readonly string[]
  /** The caller must be in at least one of these groups, written as in the `groups` claim. */
  anyGroup?: readonly string[]
  /** The caller must be a member of this organization. */
  organization?: Organization
  /**
   * Keycloak's Authorization Services must grant all of these permissions. Needs the
   * `introspection` option.
   */
  permissions?: readonly Permission[]
  /** The issuers whose tokens are accepted, or `'any'` for every trusted realm. */
  issuer?: string | readonly string[]
  /** Step-up authentication: the token's `acr` claim must be one of these values. */
  acr?: readonly string[]
  /**
   * Step-up authentication: the maximum time since the user last signed in (`auth_time`), in
   * seconds.
   */
  maxAgeSeconds?: number
  /** The token must be DPoP-bound and come with a proof. Needs the `resourceUrl` option. */
  dpop?: true
  /** Introspects the token at Keycloak on every request. Needs the `introspection` option. */
  introspect?: true
  /**
   * Refuses a caller whom someone is impersonating. Needs the `introspection` option, because Keycloak
   * is asked once for each token.
   */
  impersonated?: false
  /**
   * A custom function that runs after the request is validated. Any result but `true` refuses the
   * request. An error that it throws goes to the app's error handler.
   */
  check?: Check
  /** At least one of these requirements must be met. */
  anyOf?: readonly Requirement[]
}

/**
 * Who may call a route. `public` ignores credentials, even invalid ones. `optional` admits a
 * request without a token, but refuses an invalid token.
 */
export type Access = 'public' | 'optional' | 'authenticated' | 'deny' | (Requirement & object)

const ACCESS_KEYWORDS = ['public', 'optional', 'authenticated', 'deny'] as const

const role = v.union(
  [nonBlankString, strictObject({ client: nonBlankString, name: nonBlankString })],
  "must be a role's name, or { client, name }",
)

const wholeSeconds = v.pipe(
  v.number('must be a whole number of seconds'),
  v.safeInteger('must be a whole number of seconds'),
  v.gtValue(0, 'must be more than 0'),
)

/**
 * Rejects fields that are set to `undefined`. Otherwise `{ role: process.env.ROLE }` would mean "no
 * role needed" when the variable is unset.
 */
const noUndefinedField = v.rawCheck<unknown>(({ dataset: { value: input }, addIssue }) => {
  if (!isObject(input)) return
  for (const key of Object.keys(input).filter((name) => input[name] === undefined)) {
    addIssue({
      message: 'is undefined: give it a value or leave it out',
      path: [{ type: 'object', origin: 'value', input, key, value: undefined }],
    })
  }
})

const nameOrFunction = (name: Schema<string>): Schema<NameSource> =>
  v.lazy((value): Schema<NameSource> =>
    typeof value === 'function' ? callback<NameFunction>() : name,
  )

const permissionName = v.pipe(
  nonBlankString,
  v.check(
    (name) => permissionNameProblem(name) === undefined,
    ({ input }) =>
      `${permissionNameProblem(input)}. Rename it in Keycloak or, for a resource, use its id`,
  ),
)

const permissionScope = v.pipe(
  permissionName,
  v.excludes(',', 'contains a comma, which Keycloak reads as two scopes'),
)

const permission = v.pipe(
  v.unknown(),
  noUndefinedField,
  strictObject({ resource: nameOrFunction(permissionName), scope: v.optional(permissionScope) }),
)

const organization = v.pipe(
  v.unknown(),
  noUndefinedField,
  strictObject({
    alias: nameOrFunction(nonBlankString),
    role: v.optional(nonBlankString),
    anyRole: v.optional(nonEmptyArray(nonBlankString)),
  }),
  v.check(
    ({ role, anyRole }) => role === undefined || anyRole === undefined,
    'must have role or anyRole, but not both',
  ),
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
  impersonated: v.optional(v.literal(false, 'must be false, or left out')),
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

/**
 * Validates a requirement and returns a frozen copy. Throws a TypeError whose message starts with
 * `name` if the requirement is invalid.
 */
export function parseRequirement(value: unknown, name: string): Requirement {
  const requirement = parseOrThrow(requirementSchema, value, name)
  deepFreeze(requirement)
  return requirement
}

/** Like `parseRequirement`, but also accepts an access keyword such as `'public'`. */
export function parseAccess(value: unknown, name: string): Access {
  if (isObject(value)) return parseRequirement(value, name)
  const keyword = ACCESS_KEYWORDS.find((candidate) => candidate === value)
  if (keyword) return keyword
  const hint =
    typeof value === 'function'
      ? '. A guard belongs in preHandler. For a function of your own, write { check }'
      : ''
  throw new TypeError(
    `${name} must be '${ACCESS_KEYWORDS.join("', '")}' or a requirement such as { role: 'ADMIN' }, but is ${show(value)}${hint}`,
  )
}

/** Whether the access admits a request without a token. */
export const isOpenAccess = (access: Access): access is 'public' | 'optional' =>
  access === 'public' || access === 'optional'

/**
 * An app may use these field names for its own purposes in a route's config. So such a field counts
 * as a requirement field only if its value has the right shape.
 */
export const AMBIGUOUS_FIELDS = ['organization', 'permissions', 'impersonated'] as const

/** Whether a field of an unvalidated object appears to be a field of a `Requirement`. */
export function isRequirementField(name: string, value: unknown): boolean {
  if (!AMBIGUOUS_FIELDS.some((field) => field === name)) {
    return Object.hasOwn(requirementShape, name)
  }
  // A requirement field outside `config.access` can be reported as a mistake, which may stop the
  // boot. `permissions: [{ resource }]` is common in apps' own config, so `permissions` counts only
  // if an entry has a scope.
  return (
    v.is(requirementSchema, { [name]: value }) &&
    (name !== 'permissions' || (value as Permission[]).some(({ scope }) => scope))
  )
}

/** Whether an unvalidated value appears to be meant as `Access`, even if it has mistakes. */
export const looksLikeAccess = (value: unknown): boolean =>
  isObject(value)
    ? Object.entries(value).some(([name, field]) => isRequirementField(name, field))
    : ACCESS_KEYWORDS.some((candidate) => candidate === value)

/** Whether an unvalidated value appears to be access other than `public` or `optional`. */
export const isRestrictiveAccess = (value: unknown): boolean =>
  looksLikeAccess(value) && !isOpenAccess(value as Access)

/** Returns the requirement and all the requirements nested in its `anyOf`, at any depth. */
export function flatten(requirement: Requirement): Requirement[] {
  return [requirement, ...toList(requirement.anyOf).flatMap(flatten)]
}

/** Whether the field is set in the requirement or in its `anyOf`, at any depth. */
export const uses = (requirement: Requirement, field: keyof Requirement): boolean =>
  requirement[field] !== undefined ||
  requirement.anyOf?.some((choice) => uses(choice, field)) === true

/** Returns the roles that a requirement names, without those of its `anyOf`. */
export const rolesOf = ({ role, anyRole, allRoles }: Requirement): Role[] => [
  ...toList(role),
  ...toList(anyRole),
  ...toList(allRoles),
]

/** Returns the roles of which the caller needs one in the organization. With none, any member will do. */
export const roleChoicesOf = ({ role, anyRole }: Organization): readonly RealmRole[] =>
  anyRole ?? toList(role)

/** Returns the functions that read an alias or a resource name from the request, at any depth. */
export const nameFunctionsIn = (requirement: Requirement): NameFunction[] =>
  flatten(requirement)
    .flatMap(({ organization, permissions }) => [
      organization?.alias,
      ...toList(permissions).map(({ resource }) => resource),
    ])
    .filter((name) => typeof name === 'function')

/** Whether the requirement has a `check` function or a name function, at any depth. */
export const readsRequest = (requirement: Requirement): boolean =>
  uses(requirement, 'check') || nameFunctionsIn(requirement).length > 0

/** These fields ask for something that any realm's administrator can grant, such as a role. */
const GRANTABLE_FIELDS = [
  'role',
  'anyRole',
  'allRoles',
  'scopes',
  'anyGroup',
  'organization',
  'permissions',
] as const

/**
 * Whether the requirements, taken together, ask for something grantable (such as a role) without
 * saying which realm must have granted it. With several trusted realms, the administrator of any of
 * those realms could then grant access to the route.
 */
export function lacksIssuerConstraint(requirements: readonly Requirement[]): boolean {
  const namesIssuer = (requirement: Requirement): boolean =>
    requirement.issuer !== undefined || requirement.anyOf?.every(namesIssuer) === true
  const needsIssuer = (requirement: Requirement): boolean =>
    !namesIssuer(requirement) &&
    (GRANTABLE_FIELDS.some((field) => requirement[field] !== undefined) ||
      toList(requirement.anyOf).some(needsIssuer))
  // In `{ issuer: 'any', scopes }`, 'any' applies only to those scopes. A requirement of just
  // `{ issuer: 'any' }` also applies to the route's other requirements.
  const setsIssuerForRoute = (requirement: Requirement): boolean =>
    (requirement.issuer !== undefined &&
      (requirement.issuer !== 'any' || Object.keys(requirement).length === 1)) ||
    requirement.anyOf?.every(setsIssuerForRoute) === true
  return !requirements.some(setsIssuerForRoute) && requirements.some(needsIssuer)
}
