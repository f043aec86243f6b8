// Warns of realm settings that work, but are rarely wanted in production.
import { describeRole } from '../access/describe.js'
import { toList } from '../lib/list.js'
import { show } from '../lib/show.js'
import type { Client } from '../realm-file/clients.js'
import { effectiveRoles, type RealmModel } from '../realm-file/model.js'
import { roleOf, type RoleId } from '../realm-file/roles.js'
import { warning, type Problem } from './check-problem.js'

const LONG_LIFETIME_SECONDS = 900

export function checkRisks(
  model: RealmModel,
  requiredRoles: ReadonlyMap<RoleId, string>,
): Problem[] {
  const { json } = model
  const problems = model.clients.flatMap(checkClientRisks)
  if ((json.accessTokenLifespan ?? 0) > LONG_LIFETIME_SECONDS) {
    problems.push(
      longLifetimeWarning('Access tokens', json.accessTokenLifespan, 'Realm settings > Tokens'),
    )
  }
  for (const id of [...effectiveRoles(model, model.newUser)].sort()) {
    const role = roleOf(id)
    const name = typeof role === 'string' ? role : role.name
    const managesRealm = typeof role !== 'string' && role.client === 'realm-management'
    // Warn of a default role that manages the realm, is named like an admin role, or is required by
    // a route. A plain "user" role is exempt, since that is what default roles are for.
    if (
      !managesRealm &&
      !/admin/i.test(name) &&
      (!requiredRoles.has(id) || /^(role_)?users?$/i.test(name))
    ) {
      continue
    }
    // Skip the realm's own `default-roles-<realm>` role, which every new user gets.
    if (id === model.newUser.roles[0]) continue
    const fix =
      'Remove it under Realm settings > User registration > Default roles, or Default groups.'
    problems.push(
      warning(
        'elevated_default_role',
        `Every new user gets the role ${show(describeRole(role))}`,
        fix,
      ),
    )
  }
  if (json.registrationAllowed === true) {
    const fix =
      "Unless that is intended, turn off Realm settings > Login > User registration. If it is, remember that 'authenticated' means anyone."
    problems.push(
      warning(
        'open_registration',
        'Anyone can register, and so access every route that only requires a token',
        fix,
      ),
    )
  }
  if (hasPrivateKeys(model)) {
    const fix =
      'Whoever has the file can sign tokens. Remove the components of org.keycloak.keys.KeyProvider from it, and rotate the keys if it was shared.'
    problems.push(warning('private_keys', 'The file contains private keys', fix))
  }
  return problems
}

const longLifetimeWarning = (subject: string, seconds: number | undefined, page: string): Problem =>
  warning(
    'long_token_lifetime',
    `${subject} last ${seconds === -1 ? 'as long as the session' : `${seconds} s`}`,
    `Removing a role or disabling a user takes effect only when the token expires. Set at most ${LONG_LIFETIME_SECONDS} s under ${page} > Access Token Lifespan.`,
  )

function checkClientRisks({ id, flows, json }: Client): Problem[] {
  const name = show(id)
  const problems: Problem[] = []
  if (flows.password) {
    problems.push(
      warning(
        'password_grant',
        `${name} allows the password grant`,
        `Outside tests, turn off Clients > ${name} > Settings > Direct access grants.`,
      ),
    )
  }
  if (flows.implicit) {
    problems.push(
      warning(
        'implicit_grant',
        `${name} allows the implicit grant`,
        `Turn off Clients > ${name} > Settings > Implicit flow.`,
      ),
    )
  }
  const wildcards =
    flows.code || flows.implicit
      ? toList(json.redirectUris)
          .filter((uri) => uri.includes('*'))
          .sort()
      : []
  if (wildcards.length > 0) {
    problems.push(
      warning(
        'wildcard_redirect',
        `${name} has wildcard redirects: ${show(wildcards)}`,
        `Write exact URLs under Clients > ${name} > Settings > Valid redirect URIs.`,
      ),
    )
  }
  if (
    flows.code &&
    json.publicClient === true &&
    json.attributes?.['pkce.code.challenge.method'] !== 'S256'
  ) {
    problems.push(
      warning(
        'pkce_missing',
        `${name} is public, and does not require PKCE`,
        `Set the PKCE method to S256 under Clients > ${name} > Settings.`,
      ),
    )
  }
  const lifespan = Number(json.attributes?.['access.token.lifespan'] ?? 0)
  if (lifespan > LONG_LIFETIME_SECONDS || lifespan === -1) {
    problems.push(
      longLifetimeWarning(`Access tokens of ${name}`, lifespan, `Clients > ${name} > Advanced`),
    )
  }
  return problems
}

function hasPrivateKeys({ json }: RealmModel): boolean {
  const providers = toList(json.components?.['org.keycloak.keys.KeyProvider']).map(
    ({ config }) => config,
  )
  const fields = [
    { privateKey: json.privateKey },
    ...providers,
    ...toList(json.clients).map(({ attributes }) => attributes),
  ].flatMap((config) => Object.entries(config ?? {}))
  // Ignore values that are not real keys: an export from the admin console masks keys with
  // asterisks, and a `${...}` placeholder only refers to a key.
  return fields.some(
    ([name, value]) =>
      /private\.?key$|^secret$/i.test(name) &&
      toList(value).some((text) => typeof text === 'string' && !/^(\**|\$\{.*\})$/.test(text)),
  )
}
