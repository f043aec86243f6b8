// Checks that the realm in a realm file can issue tokens that the API accepts, for every route. The
// checks simulate those tokens, and need no running Keycloak.
import { closest, distance } from 'fastest-levenshtein'
import { describeRole } from '../../access/describe.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import type { Principal } from '../../principal.js'
import type { Client } from '../../realm/model/clients.js'
import { roleOf, type RoleId } from '../../realm/model/roles.js'
import { unmodelledMappersOf } from '../../realm/model/model-limits.js'
import { keepsBuiltInScopes } from '../../realm/model/client-scopes.js'
import { checkAudienceClients, checkEditableClaims } from './mapper-checks.js'
import { checkStepUp } from './step-up-checks.js'
import { checkKeySize } from './key-checks.js'
import { issuesTokens } from '../analysis/realm-file-checks.js'
import type { RouteNeeds } from '../analysis/route-needs.js'
import { checkOrganizations } from './organization-checks.js'
import { checkPermissions } from './permission-checks.js'
import { error, warning, type Problem } from '../analysis/check-problem.js'
import type { Simulation } from '../analysis/simulation.js'
import { checkUsers } from './user-checks.js'
import { checkWatch } from './watch-checks.js'

/** Problems that already explain why all users get 401, so `users_refused` would add nothing. */
const CODES_THAT_REFUSE_ALL_USERS = [
  'audience_missing',
  'subject_missing',
  'algorithm_not_allowed',
  'proof_unsupported',
  'certificate_unread',
]
/** The simulation cannot run custom mappers. Such a mapper might fix these problems. */
const CODES_A_MAPPER_MAY_FIX = [
  'audience_missing',
  'subject_missing',
  'roles_missing',
  'role_unmapped',
  'role_unknown',
  'organization_unmapped',
  'acr_unreachable',
]

/** Returns the menu path, in Keycloak's admin console, of a client's role scope mappings. */
const scopeMenuPath = (clientName: string): string =>
  `Clients > ${clientName} > Client scopes > its dedicated scope > Scope`

/** `needs` maps each required role, group and scope to a route's label, such as `GET /orders`. */
export function checkCompatibility(simulation: Simulation, needs: RouteNeeds): Problem[] {
  const {
    realmModel,
    trustedRealm: { options },
  } = simulation
  const problems: Problem[] = []
  if (realmModel.json.enabled !== true) {
    // A file that omits `enabled` may be meant to update an existing realm, so it gets only a
    // warning.
    const toProblem = realmModel.json.enabled === false ? error : warning
    problems.push(
      toProblem(
        'realm_disabled',
        'The realm is not enabled, so it issues no tokens',
        'Set "enabled": true in the file, or enable the realm under Realm settings.',
      ),
    )
  }
  const issuingClients = realmModel.clients.filter(issuesTokens)
  const callingClients = simulation.callingClients()

  problems.push(...checkKeySize(realmModel, callingClients))
  if (callingClients.length === 0) {
    const amongParties = options.authorizedParties
      ? ` among ${show(options.authorizedParties)}`
      : ''
    const excludesAll =
      options.authorizedParties &&
      !issuingClients.some(({ id }) => options.authorizedParties?.includes(id))
    const fix = excludesAll
      ? 'The authorizedParties option names no client of the realm that can get tokens. Correct the option, or create the client.'
      : `Add an Audience mapper to each client${amongParties} that calls the API, under Clients > the client > Client scopes > its dedicated scope > Add mapper > Audience.`
    problems.push(
      error(
        'audience_missing',
        `No client${amongParties} issues tokens ${options.audience === false ? 'at all' : `with the audience ${toList(options.audience).map(show).join(' or ')}`}`,
        fix,
      ),
    )
  }
  for (const client of callingClients) problems.push(...checkClient(client, simulation, needs))
  // The `watch` option polls Keycloak's events, which needs further settings in the realm.
  if (options.watch) problems.push(...checkWatch(simulation, callingClients))
  problems.push(
    ...checkOrganizations(simulation, needs, callingClients),
    ...checkPermissions(simulation, needs),
    ...checkAudienceClients(simulation),
    ...checkEditableClaims(simulation),
    ...checkStepUp(simulation),
  )

  // Where users call the API, a client for a job vouches only for what its service account has.
  const hasUsers = callingClients.some(({ signsUsersIn }) => signsUsersIn)
  const principals = callingClients.flatMap((client) => {
    const account =
      hasUsers && !client.signsUsersIn
        ? realmModel.users.find(({ serviceAccountOf }) => serviceAccountOf === client.id)
        : undefined
    return simulation.broadestToken(client, account).facts?.principal ?? []
  })
  // With no calling client, `audience_missing` is already reported, so nothing counts as unmapped.
  const anyTokenHas = (predicate: (principal: Principal) => boolean): boolean =>
    callingClients.length === 0 || principals.some(predicate)
  for (const [id, route] of needs.roles) {
    const role = roleOf(id)
    const messageStart = `${route} needs the role ${show(describeRole(role))}`
    if (principals.some((principal) => principal.hasRole(role))) continue
    if (!realmModel.roles.has(id)) {
      const suggestion = findSimilarRole(id, [...realmModel.roles.keys()])
      const menuPath =
        typeof role === 'string'
          ? 'Realm roles > Create role'
          : `Clients > ${show(role.client)} > Roles > Create role`
      // The `rolesFrom` option can read realm roles from any claim, so the role need not be in the
      // file. (A realm role is a string, and a client role is an object.)
      const toProblem = options.rolesFrom && typeof role === 'string' ? warning : error
      problems.push(
        toProblem(
          'role_unknown',
          `${messageStart}, which the realm lacks`,
          `${suggestion === undefined ? '' : `Did you mean ${show(describeRole(roleOf(suggestion)))}? `}To create the missing role, go to ${menuPath}.`,
        ),
      )
    } else if (
      callingClients.length > 0 &&
      !problems.some(({ code }) => code === 'roles_missing')
    ) {
      problems.push(
        error(
          'role_unmapped',
          `${messageStart}, which no client can put in a token`,
          `Assign the role under ${scopeMenuPath(callingClients.length === 1 ? show(callingClients[0]?.id) : 'the client')}.`,
        ),
      )
    }
  }
  for (const [group, route] of needs.groups) {
    if (anyTokenHas(({ groups }) => groups.includes(group))) continue
    const fix =
      'Check that the group exists. Give the client a Group Membership mapper to the claim "groups". Switch on "Full group path" in that mapper if the route names a path such as /staff, and switch it off for a plain name.'
    problems.push(
      warning(
        'group_unmapped',
        `${route} needs the group ${show(group)}, which no client puts in a token`,
        fix,
      ),
    )
  }
  for (const [scope, route] of needs.scopes) {
    // Any client can request `openid`, which is not a client scope.
    if (scope === 'openid' || anyTokenHas(({ scopes }) => scopes.includes(scope))) continue
    // `organization:acme` is in the token of a member who requests it.
    if (
      scope.startsWith('organization:') &&
      simulation.realmModel.json.organizationsEnabled === true
    ) {
      continue
    }
    const fix =
      'Create the scope under Client scopes, with "Include in token scope" on. Then add the scope under Clients > the client > Client scopes.'
    problems.push(
      warning(
        'scope_unmapped',
        `${route} needs the scope ${show(scope)}, which no client puts in a token`,
        fix,
      ),
    )
  }
  const isCauseReported =
    realmModel.json.enabled === false ||
    problems.some(({ code }) => CODES_THAT_REFUSE_ALL_USERS.includes(code))
  if (!isCauseReported) problems.push(...checkUsers(simulation, needs))
  // A mapper that the simulation cannot run may supply what seems to be missing, so downgrade the
  // errors that it may fix to warnings.
  const hasUnmodelledMappers = issuingClients.some(
    (client) => unmodelledMappersOf(client).length > 0,
  )
  return problems.map((problem) =>
    hasUnmodelledMappers && CODES_A_MAPPER_MAY_FIX.includes(problem.code)
      ? { ...problem, level: 'warning' }
      : problem,
  )
}

/** Checks that the tokens of one calling client would be accepted, and would carry roles. */
function checkClient(client: Client, simulation: Simulation, needs: RouteNeeds): Problem[] {
  const problems: Problem[] = []
  const clientName = show(client.id)
  const tokenUser = {
    ...simulation.userWithAllAccess,
    serviceAccountOf: client.signsUsersIn ? undefined : client.id,
  }
  const { failures } = simulation.issueToken(client, tokenUser)
  const subjectFailure = failures.get('subject')
  // A lightweight token omits `aud`, and only the `introspection` option can supply that claim.
  const lacksAudience =
    client.usesLightweightTokens &&
    failures.has('audience') &&
    !simulation.trustedRealm.options.introspection
  if (subjectFailure || lacksAudience) {
    const cause = client.usesLightweightTokens
      ? 'they are lightweight'
      : 'it lacks the "basic" scope'
    const fix = client.usesLightweightTokens
      ? `Set KEYCLOAK_CLIENT_SECRET (the introspection option), or turn off Clients > ${clientName} > Advanced > Always use lightweight access token.`
      : `Add "basic" as a default scope under Clients > ${clientName} > Client scopes.${removedBuiltInScopesHint(simulation)}`
    problems.push(
      error(
        'subject_missing',
        `Tokens of ${clientName} would lack ${subjectFailure ? 'sub' : 'aud'}: ${cause}`,
        fix,
      ),
    )
  }
  const algorithmFailure = failures.get('algorithm')?.reason
  if (algorithmFailure) {
    const fix = `Choose ${algorithmFailure.expected} under Clients > ${clientName} > Advanced > Access token signature algorithm.`
    problems.push(
      error(
        'algorithm_not_allowed',
        `Tokens of ${clientName} would be signed with ${algorithmFailure.actual}`,
        fix,
      ),
    )
  }
  if (failures.has('binding')) {
    const fix = `Set PUBLIC_URL (the resourceUrl option), or turn off "Require DPoP bound tokens" under Clients > ${clientName}.`
    problems.push(
      error(
        'proof_unsupported',
        `Tokens of ${clientName} are bound with DPoP, which the API does not accept`,
        fix,
      ),
    )
  }
  if (failures.has('certificate')) {
    const fix = `Set the clientCertificate option, or run on HTTPS with requestCert. Or turn off certificate-bound tokens under Clients > ${clientName} > Advanced.`
    // This is only a warning: if the `--app` module exports a plugin, the TLS options of the real
    // server are not visible here.
    problems.push(
      warning(
        'certificate_unread',
        `Tokens of ${clientName} are bound to a certificate, but the API does not seem to read client certificates`,
        fix,
      ),
    )
  }
  // Simulate "Full scope allowed" (`rolesInScope: undefined`). If the token still has no roles, the
  // only possible cause is a missing role mapper.
  const principal = simulation.issueToken({ ...client, rolesInScope: undefined }, tokenUser, {
    introspected: true,
  }).facts?.principal
  if (
    needs.roles.size > 0 &&
    principal?.roles.length === 0 &&
    Object.keys(principal.clientRoles).length === 0
  ) {
    problems.push(
      error(
        'roles_missing',
        `Tokens of ${clientName} would lack roles: it has no role mapper`,
        `Add "roles" as a default scope under Clients > ${clientName} > Client scopes.${removedBuiltInScopesHint(simulation)}`,
      ),
    )
  }
  return problems
}

/**
 * Returns a sentence to append to a fix if the file's `clientScopes` replace the built-in ones.
 * Otherwise returns an empty string.
 */
function removedBuiltInScopesHint({ realmModel: { json } }: Simulation): string {
  const isRemoved =
    !keepsBuiltInScopes(json) && json.clientScopes?.some(({ name }) => name === 'roles') === false
  return isRemoved
    ? ' This file declares clientScopes, which removes the built-in ones unless the realm attribute CreateDefaultClientScopes is "true".'
    : ''
}

/**
 * Finds the existing role that is closest to a mistyped one. The usual mistakes do not count
 * towards the edit distance: letter case, a `ROLE_` prefix, `-` for `_`, and the wrong owner (the
 * realm or a client).
 */
function findSimilarRole(
  missingRole: RoleId,
  existingRoles: readonly RoleId[],
): RoleId | undefined {
  // The id of a client role is `<client>\0<name>`. Only the name is compared.
  const normalize = (id: RoleId): string =>
    id
      .slice(id.indexOf('\0') + 1)
      .toLowerCase()
      .replace(/^role_/, '')
      .replaceAll('-', '_')
  const sorted = existingRoles.toSorted()
  const closestName = closest(normalize(missingRole), sorted.map(normalize))
  const maxDistance = Math.max(2, normalize(missingRole).length / 3)
  return distance(normalize(missingRole), closestName) <= maxDistance
    ? sorted.find((id) => normalize(id) === closestName)
    : undefined
}
