// Whether a realm can give tokens that the API accepts, for every route.
import { closest, distance } from 'fastest-levenshtein'
import { describeRole } from '../access/describe.js'
import { toList } from '../lib/list.js'
import { show } from '../lib/show.js'
import type { Principal } from '../principal.js'
import type { Client } from '../realm-file/clients.js'
import { roleOf, type RoleId } from '../realm-file/roles.js'
import { unmodelledMappersOf } from '../realm-file/limits.js'
import { keepsBuiltInScopes } from '../realm-file/scopes.js'
import { issuesTokens } from './file-limits.js'
import type { Needs } from './needs.js'
import { checkOrganizations } from './organization-checks.js'
import { checkPermissions } from './permission-checks.js'
import { error, warning, type Problem } from './problem.js'
import type { Issued, Simulation } from './simulation.js'
import { checkUsers } from './user-checks.js'
import { checkWatch } from './watch-checks.js'

const REFUSING_EVERYONE = [
  'audience_missing',
  'subject_missing',
  'algorithm_not_allowed',
  'proof_unsupported',
  'certificate_unread',
]
const A_MAPPER_MAY_CURE = [
  'audience_missing',
  'subject_missing',
  'roles_missing',
  'role_unmapped',
  'role_unknown',
  'organization_unmapped',
]

const scopePage = (client: string): string =>
  `Clients > ${client} > Client scopes > its dedicated scope > Scope`

export function checkFit(simulation: Simulation, needs: Needs): Problem[] {
  const {
    model,
    realm: { options },
    everything,
  } = simulation
  const problems: Problem[] = []
  if (model.json.enabled !== true) {
    // A file that is silent may be meant to be laid over a realm that exists.
    const report = model.json.enabled === false ? error : warning
    problems.push(
      report(
        'realm_disabled',
        'The realm is not enabled, so it gives no tokens',
        'Set "enabled": true, or switch it on under Realm settings.',
      ),
    )
  }
  const widest = (client: Client, introspected?: boolean): Issued =>
    simulation.issue(client, everything, { withOptionalScopes: true, introspected })
  const issuing = model.clients.filter(issuesTokens)
  const isOurs = ({ failures }: Issued): boolean =>
    !failures.has('audience') && !failures.has('client')
  // A lightweight token has its audience only when introspected, and its client is meant for us all the same.
  const callers = issuing.filter((client) => isOurs(widest(client, true)))

  if (callers.length === 0) {
    const whose = options.authorizedParties ? ` among ${show(options.authorizedParties)}` : ''
    const fix =
      'On each client that calls the API: Clients > the client > Client scopes > its dedicated scope > Add mapper > Audience.'
    problems.push(
      error(
        'audience_missing',
        `No client${whose} gives tokens ${options.audience === false ? 'at all' : `the audience ${toList(options.audience).map(show).join(' or ')}`}`,
        fix,
      ),
    )
  }
  for (const client of callers) problems.push(...checkClient(client, simulation, needs))
  if (options.watch) problems.push(...checkWatch(simulation, callers))
  problems.push(
    ...checkOrganizations(simulation, needs, callers),
    ...checkPermissions(simulation, needs),
  )

  const principals = callers.flatMap((client) => widest(client, true).facts?.principal ?? [])
  const anyHas = (test: (principal: Principal) => boolean): boolean =>
    callers.length === 0 || principals.some(test)
  for (const [id, route] of needs.roles) {
    const role = roleOf(id)
    const needed = `${route} needs the role ${show(describeRole(role))}`
    if (principals.some((principal) => principal.hasRole(role))) continue
    if (!model.roles.has(id)) {
      const near = nearest(id, [...model.roles.keys()])
      const page =
        typeof role === 'string'
          ? 'Realm roles > Create role'
          : `Clients > ${show(role.client)} > Roles > Create role`
      // With rolesFrom, a role may come from something that the file does not show.
      const report = options.rolesFrom && typeof role === 'string' ? warning : error
      problems.push(
        report(
          'role_unknown',
          `${needed}, which the realm lacks`,
          `${near === undefined ? '' : `Did you mean ${show(describeRole(roleOf(near)))}? `}To make it: ${page}.`,
        ),
      )
    } else if (callers.length > 0 && !problems.some(({ code }) => code === 'roles_missing')) {
      problems.push(
        error(
          'role_unmapped',
          `${needed}, which no client can put in a token`,
          `Assign it under ${scopePage(callers.length === 1 ? show(callers[0]?.id) : 'the client')}.`,
        ),
      )
    }
  }
  for (const [group, route] of needs.groups) {
    if (anyHas(({ groups }) => groups.includes(group))) continue
    const fix =
      'The group must exist, and the client needs a Group Membership mapper to the claim "groups", whose "Full group path" decides how it is spelt.'
    problems.push(
      warning(
        'group_unmapped',
        `${route} needs the group ${show(group)}, which no client puts in a token`,
        fix,
      ),
    )
  }
  for (const [scope, route] of needs.scopes) {
    if (scope === 'openid' || anyHas(({ scopes }) => scopes.includes(scope))) continue
    const fix =
      'Make it under Client scopes with "Include in token scope" on, and add it under Clients > the client > Client scopes.'
    problems.push(
      warning(
        'scope_unmapped',
        `${route} needs the scope ${show(scope)}, which no client puts in a token`,
        fix,
      ),
    )
  }
  const isExplained =
    model.json.enabled === false || problems.some(({ code }) => REFUSING_EVERYONE.includes(code))
  if (!isExplained) problems.push(...checkUsers(simulation, needs))
  // A mapper that we cannot run may supply what seems to be missing.
  const isUnsure = issuing.some((client) => unmodelledMappersOf(client).length > 0)
  return problems.map((problem) =>
    isUnsure && A_MAPPER_MAY_CURE.includes(problem.code)
      ? { ...problem, level: 'warning' }
      : problem,
  )
}

function checkClient(client: Client, simulation: Simulation, needs: Needs): Problem[] {
  const problems: Problem[] = []
  const name = show(client.id)
  const holder = {
    ...simulation.everything,
    serviceOf: client.signsUsersIn ? undefined : client.id,
  }
  const { failures } = simulation.issue(client, holder)
  const subject = failures.get('subject')
  if (
    subject ||
    (client.lightweight && failures.has('audience') && !simulation.realm.options.introspection)
  ) {
    const cause = client.lightweight ? 'they are lightweight' : 'it lacks the "basic" scope'
    const fix = client.lightweight
      ? `Set KEYCLOAK_CLIENT_SECRET (the introspection option), or turn off Clients > ${name} > Advanced > Always use lightweight access token.`
      : `Add "basic" as a default scope under Clients > ${name} > Client scopes.${removedBuiltIns(simulation)}`
    problems.push(
      error(
        'subject_missing',
        `Tokens of ${name} would lack ${subject ? 'sub' : 'aud'}: ${cause}`,
        fix,
      ),
    )
  }
  const algorithm = failures.get('algorithm')?.reason
  if (algorithm) {
    const fix = `Choose ${algorithm.expected} under Clients > ${name} > Advanced > Access token signature algorithm.`
    problems.push(
      error(
        'algorithm_not_allowed',
        `Tokens of ${name} would be signed with ${algorithm.actual}`,
        fix,
      ),
    )
  }
  if (failures.has('binding')) {
    const fix = `Set PUBLIC_URL (the resourceUrl option), or turn off "Require DPoP bound tokens" under Clients > ${name}.`
    problems.push(
      error(
        'proof_unsupported',
        `Tokens of ${name} are bound with DPoP, which the API does not accept`,
        fix,
      ),
    )
  }
  if (failures.has('certificate')) {
    const fix = `Give the clientCertificate option, or run on HTTPS with requestCert. Or turn off certificate-bound tokens under Clients > ${name} > Advanced.`
    // The server of an app that is given as a plugin is not seen.
    problems.push(
      warning(
        'certificate_unread',
        `Tokens of ${name} are bound to a certificate, and the API seems to read none`,
        fix,
      ),
    )
  }
  // With full scope, a token without roles can only be for want of a mapper.
  const principal = simulation.issue({ ...client, roles: undefined }, holder, {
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
        `Tokens of ${name} would lack roles: it has no role mapper`,
        `Add "roles" as a default scope under Clients > ${name} > Client scopes.${removedBuiltIns(simulation)}`,
      ),
    )
  }
  return problems
}

function removedBuiltIns({ model: { json } }: Simulation): string {
  const isRemoved =
    !keepsBuiltInScopes(json) && json.clientScopes?.some(({ name }) => name === 'roles') === false
  return isRemoved
    ? ' This file declares clientScopes, which removes the built-in ones unless the realm attribute CreateDefaultClientScopes is "true".'
    : ''
}

/** Letter case, a `ROLE_` prefix and the owner of a role are the usual slips, and cost nothing here. */
function nearest(wanted: RoleId, known: readonly RoleId[]): RoleId | undefined {
  const plain = (id: RoleId): string =>
    id
      .slice(id.indexOf('\0') + 1)
      .toLowerCase()
      .replace(/^role_/, '')
      .replaceAll('-', '_')
  const sorted = known.toSorted()
  const best = closest(plain(wanted), sorted.map(plain))
  return distance(plain(wanted), best) <= Math.max(2, plain(wanted).length / 3)
    ? sorted.find((id) => plain(id) === best)
    : undefined
}
