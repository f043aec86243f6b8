// Warns of realm settings that work, but are rarely wanted in production.
import { describeRole } from '../../access/describe.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import { isMasked } from '../../realm/model/client-fields.js'
import type { Client } from '../../realm/model/clients.js'
import { effectiveRoles, type RealmModel } from '../../realm/model/model.js'
import { roleOf, type RoleId } from '../../realm/model/roles.js'
import { KEY_PROVIDERS } from '../../realm/model/unexamined.js'
import { warning, type Problem } from '../analysis/check-problem.js'

const LONG_LIFETIME_SECONDS = 900
/** Keycloak's lifespan value for an access token that lasts as long as its session. */
const SESSION_LIFESPAN = -1

/** The keys of `requiredRoles` are the roles that the API's routes require. */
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
  // Go through the default roles, which every new user gets directly or through a default group.
  for (const id of [...effectiveRoles(model, model.newUserDefaults)].sort()) {
    const role = roleOf(id)
    const name = typeof role === 'string' ? role : role.name
    const managesRealm = typeof role !== 'string' && role.client === 'realm-management'
    // Warn of a default role that manages the realm, is named like an admin role, or is required by
    // a route. A plain "user" role is exempt, since that is what default roles are for.
    const isPlainUserRole = /^(role_)?users?$/i.test(name)
    const isElevated =
      managesRealm || /admin/i.test(name) || (requiredRoles.has(id) && !isPlainUserRole)
    if (!isElevated) continue
    // Skip the realm's own `default-roles-<realm>` role, which every new user gets.
    if (id === model.newUserDefaults.roles[0]) continue
    const fix =
      'Remove the role under Realm settings > User registration > Default roles. If a default group grants the role, remove that group under Default groups.'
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
      "Turn off Realm settings > Login > User registration. If you need open registration, remember that the access 'authenticated' admits anyone who registers."
    problems.push(
      warning(
        'open_registration',
        'Anyone can register, and so access every route that only requires a token',
        fix,
      ),
    )
  }
  for (const { id, json: client } of model.clients) {
    const usesSecret =
      client.publicClient !== true &&
      (client.clientAuthenticatorType ?? 'client-secret').startsWith('client-secret')
    if (!usesSecret || !isMasked(client.secret ?? '')) continue
    const message = json.live
      ? `The secret of ${show(id)} is a row of stars or an unfilled placeholder, which anyone can guess`
      : `The secret of ${show(id)} is a row of stars, which an import would make its real secret`
    const fix = json.live
      ? `Regenerate it under Clients > ${show(id)} > Credentials.`
      : 'Remove the "secret" field, so that Keycloak generates one. If this file is never imported, pass --ignore secret_guessable.'
    problems.push(warning('secret_guessable', message, fix))
  }
  if (hasPrivateKeys(model)) {
    const fix =
      'Whoever has the file can sign tokens. Remove the components of org.keycloak.keys.KeyProvider from the file. If the file was shared, rotate the keys.'
    problems.push(warning('private_keys', 'The file contains private keys', fix))
  }
  return problems
}

const longLifetimeWarning = (
  subject: string,
  seconds: number | undefined,
  menuPath: string,
): Problem =>
  warning(
    'long_token_lifetime',
    `${subject} last ${seconds === SESSION_LIFESPAN ? 'as long as the session' : `${seconds} s`}`,
    `Removing a role or disabling a user takes effect only when the token expires. Set at most ${LONG_LIFETIME_SECONDS} s under ${menuPath} > Access Token Lifespan.`,
  )

function checkClientRisks({ id, flows, json, rolesInScope }: Client): Problem[] {
  const clientName = show(id)
  const problems: Problem[] = []
  if (flows.password) {
    problems.push(
      warning(
        'password_grant',
        `${clientName} allows the password grant`,
        `Outside tests, turn off Clients > ${clientName} > Settings > Direct access grants.`,
      ),
    )
  }
  // `rolesInScope` is undefined with "Full scope allowed". `tokenFor` refuses gained realm roles, but
  // a caller's token is not expected to have the other API's client roles.
  if (
    json.attributes?.['standard.token.exchange.enabled'] === 'true' &&
    rolesInScope === undefined
  ) {
    problems.push(
      warning(
        'exchange_full_scope',
        `${clientName} can exchange a user's token for one with all of that user's client roles at the other API`,
        `Turn off "Full scope allowed" under Clients > ${clientName} > Client scopes > its dedicated scope > Scope, and assign only the roles that the other APIs need.`,
      ),
    )
  }
  if (flows.implicit) {
    problems.push(
      warning(
        'implicit_grant',
        `${clientName} allows the implicit grant`,
        `Turn off Clients > ${clientName} > Settings > Implicit flow.`,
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
        `${clientName} has wildcard redirects: ${show(wildcards)}`,
        `Write exact URLs under Clients > ${clientName} > Settings > Valid redirect URIs.`,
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
        `${clientName} is public, and does not require PKCE`,
        `Set the PKCE method to S256 under Clients > ${clientName} > Settings.`,
      ),
    )
  }
  // A client without this attribute uses the realm's lifespan, which `checkRisks` checks.
  const lifespan = Number(json.attributes?.['access.token.lifespan'] ?? 0)
  if (lifespan > LONG_LIFETIME_SECONDS || lifespan === SESSION_LIFESPAN) {
    problems.push(
      longLifetimeWarning(
        `Access tokens of ${clientName}`,
        lifespan,
        `Clients > ${clientName} > Advanced`,
      ),
    )
  }
  return problems
}

/** Whether the file holds a private or secret key of the realm, or a private key of a client. */
function hasPrivateKeys({ json }: RealmModel): boolean {
  const providers = toList(json.components?.[KEY_PROVIDERS]).map(({ config }) => config)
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
