// Parses and verifies Keycloak's logout messages (back-channel logout tokens and admin pushes), and
// returns what they revoke.
//
// Messages are never checked against the local clock. Each message states a cut-off time, and
// revokes only tokens issued before that time. So a late or repeated message is harmless. Dropping
// a message would lose a logout.
import { ALGORITHMS, type Algorithm } from '../../keycloak/options.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import type { RealmRegistry } from '../../keycloak/realms/registry.js'
import { isObject, isNonEmptyString, isFiniteNumber } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import { Refusal, refusalOf } from '../../refusal.js'
import { decode, type DecodedJwt } from '../../token/decode.js'
import { claimsSignedBy, verifySignature } from '../../token/signature.js'
import { REALM_WIDE_ID } from './revocation-table.js'
import type { RealmRevocation } from './revocations.js'

/** What a message revokes. Each revocation is paired with the realm that it applies to. */
export type RevocationsByRealm = Array<[Realm, RealmRevocation]>

export type PushAction = 'PUSH_NOT_BEFORE' | 'LOGOUT'

const LOGOUT_EVENT = 'http://schemas.openid.net/event/backchannel-logout'

/**
 * The limit for `sub` in OpenID Connect Core, section 2. The revocation table limits only the
 * number of its entries, so this length limit is what bounds the table's memory.
 */
const MAX_ID_LENGTH = 255
/**
 * An admin push that names no tenant can make each tenant refresh its signing keys. If there are
 * more tenants than this, none of them is refreshed.
 */
const MAX_TENANTS_REFRESHED = 20
const TENANT_HINT =
  "If the realm is a tenant, set the client's Admin URL to <this API>/auth/tenants/<name>."

const refuse = (code: Refusal['code'], expected: string, actual: unknown, hint?: string): Refusal =>
  new Refusal(code, { expected, actual: show(actual), hint })

/**
 * Decodes a message without verifying its signature. Every supported algorithm is accepted, because
 * the `algorithms` option applies only to access tokens. `algorithmMenuPath` is the place in
 * Keycloak's admin console that sets this message's algorithm.
 */
function decodeMessage(text: string, algorithmMenuPath: string): DecodedJwt {
  const decoded = decode(text)
  if (ALGORITHMS.includes(decoded.header.alg as Algorithm)) {
    return decoded
  }
  throw refuse(
    'algorithm_not_allowed',
    'an asymmetric algorithm',
    decoded.header.alg,
    `Choose an asymmetric algorithm under ${algorithmMenuPath}.`,
  )
}

/** Returns the issuer's realm if one of that realm's keys signed the message. */
async function verifyIssuer(
  decoded: DecodedJwt,
  issuer: unknown,
  registry: RealmRegistry,
): Promise<Realm> {
  const realm = await registry.find(issuer)
  await verifySignature(decoded, realm.keys)
  registry.markVerified(realm)
  return realm
}

/**
 * Validates a logout token (OpenID Connect Back-Channel Logout 1.0, section 2.6). A replay changes
 * nothing, so `jti` is not stored.
 */
export async function readLogoutToken(
  text: string,
  registry: RealmRegistry,
): Promise<RevocationsByRealm> {
  const decoded = decodeMessage(
    text,
    'Clients > the client > Advanced > ID token signature algorithm',
  )
  const { header, claims } = decoded
  // A Keycloak protocol mapper can add an `events` claim to an access or ID token, but cannot
  // change the token's type.
  const isLogoutType =
    claims.typ === undefined
      ? /^(application\/)?logout\+jwt$/i.test(isNonEmptyString(header.typ) ? header.typ : '')
      : claims.typ === 'Logout'
  if (!isLogoutType) throw refuse('token_type_wrong', 'a logout token', claims.typ ?? header.typ)
  if (!isObject(claims.events) || !isObject(claims.events[LOGOUT_EVENT])) {
    throw refuse('claim_missing', 'the back-channel logout event', claims.events)
  }
  if (claims.nonce !== undefined) throw refuse('token_type_wrong', 'no nonce', 'a nonce')
  const { iat, exp, jti, sid, sub, aud } = claims
  if (!isFiniteNumber(iat) || !isNonEmptyString(jti)) {
    throw refuse('claim_missing', 'iat and jti', Object.keys(claims))
  }
  // Keycloak 22 omits `exp`.
  if (exp !== undefined && !isFiniteNumber(exp)) {
    throw refuse('claim_missing', 'a numeric exp', exp)
  }
  const id = sid ?? sub
  if (!isNonEmptyString(id) || id.length > MAX_ID_LENGTH) {
    throw refuse('claim_missing', `sid or sub, of at most ${MAX_ID_LENGTH} characters`, id)
  }

  const realm = await verifyIssuer(decoded, claims.iss, registry)
  // A logout applies under every issuer URL of the realm, so accept the clients of all those URLs.
  const logoutClients = registry
    .aliasesOf(realm)
    .flatMap(({ options }) => toList(options.logoutClients))
  if (!toList(aud).some((client) => logoutClients.includes(client as string))) {
    throw refuse(
      'audience_wrong',
      `aud among ${show(logoutClients)}`,
      aud,
      "Add the client in the logout token's aud to the logoutClients option.",
    )
  }
  // Revoke tokens issued up to and including the second of the logout, but no later ones. An
  // offline token keeps its `sid`, and must be valid again after a later refresh.
  const before = Math.min(Math.floor(iat) + 1, exp ?? Infinity)
  return [[realm, { kind: sid === undefined ? 'subject' : 'session', id, before }]]
}

/**
 * Validates an admin push: a not-before policy, or a sign-out of all sessions. A push has no `iss`
 * claim. Its URL may name a `tenant`. Otherwise, the push belongs to the realm whose key verifies
 * the signature.
 */
export async function readAdminPush(
  text: string,
  action: PushAction,
  registry: RealmRegistry,
  tenant?: string,
): Promise<RevocationsByRealm> {
  const decoded = decodeMessage(text, 'Realm settings > Tokens > Default Signature Algorithm')
  const { claims } = decoded
  const { expiration, notBefore, resource } = claims
  // Tokens are signed with the same key as pushes, and a mapper could add a push's claims to a
  // token. But every token has `iss`, and a push does not.
  if (claims.iss !== undefined || claims.typ !== undefined) {
    throw refuse('token_type_wrong', 'an admin push', 'a token')
  }
  if (claims.action !== action) {
    throw refuse('token_type_wrong', `the action ${action}`, claims.action)
  }
  if (!isFiniteNumber(expiration) || !isFiniteNumber(notBefore) || !isNonEmptyString(resource)) {
    throw refuse('claim_missing', 'expiration, notBefore and resource', Object.keys(claims))
  }

  // A cut-off time never moves back, so a `notBefore` set years ahead by mistake would lock
  // everyone out until then. Cap it at the push's own expiry.
  const before = Math.min(notBefore, expiration)
  // `resource` is the client that the push is addressed to. A push to the API's own client revokes
  // tokens of the whole realm. A push to one of `logoutClients` revokes only that client's tokens.
  const revocationsFor = (realm: Realm): RevocationsByRealm => {
    const { audience, logoutClients } = realm.options
    if (logoutClients === undefined) return []
    if (toList(audience).includes(resource)) {
      return [[realm, { kind: 'realm', id: REALM_WIDE_ID, before }]]
    }
    return logoutClients.includes(resource)
      ? [[realm, { kind: 'client', id: resource, before }]]
      : []
  }
  const signingRealms =
    tenant === undefined
      ? await findSigningRealms(decoded, registry, (realm) => revocationsFor(realm).length > 0)
      : await verifyIssuer(decoded, registry.tenants?.resolver.issuerOf(tenant), registry)
  const revocations = toList(signingRealms).flatMap(revocationsFor)
  if (revocations.length > 0) return revocations
  throw refuse(
    'audience_wrong',
    "a push addressed to the API's audience or to a client in the logoutClients option",
    resource,
  )
}

/**
 * Finds the realms whose key signed a push. Anyone can post a push, so the work must not grow with
 * the number of tenants.
 */
async function findSigningRealms(
  decoded: DecodedJwt,
  registry: RealmRegistry,
  isRecipient: (realm: Realm) => boolean,
): Promise<Realm[]> {
  const { configured: configuredRealms, tenants } = registry
  const { kid } = decoded.header
  // Try the cached keys first, so that an outage of another realm does not delay the push.
  const signingRealms = [
    ...configuredRealms.filter(({ keys }) =>
      keys.keys.some((key) => key.kid === kid && claimsSignedBy(key, decoded.text)),
    ),
    ...(tenants && isNonEmptyString(kid) ? tenants.keysWithKid(kid) : [])
      .filter(({ key }) => claimsSignedBy(key, decoded.text))
      .flatMap(({ issuers }) => issuers.flatMap((issuer) => tenants?.getVerified(issuer) ?? [])),
  ]
  if (signingRealms.length > 0) return signingRealms

  // No cached key matches. Try each realm that accepts pushes to this client. Checking the
  // signature may refresh that realm's keys.
  const candidates = [
    ...configuredRealms,
    ...(tenants?.verifiedIfAtMost(MAX_TENANTS_REFRESHED) ?? []),
  ].filter(isRecipient)
  if (candidates.length === 0 && !tenants) return []
  const refusals = await Promise.all(
    candidates.map((realm) => refusalOf(verifySignature(decoded, realm.keys))),
  )
  const verifiedCandidates = candidates.filter((_realm, index) => refusals[index] === undefined)
  if (verifiedCandidates.length > 0) return verifiedCandidates
  const unavailable = refusals.find((refusal) => refusal?.statusCode === 503)
  // Report an outage first. Otherwise, if there are tenants, the signer may be a tenant that was
  // not tried, so `TENANT_HINT` helps more than another realm's refusal.
  const refusal = unavailable ?? (tenants ? undefined : refusals.at(-1))
  throw (
    refusal ??
    refuse(
      'key_unknown',
      'a signature by a configured realm, or by a tenant whose keys are cached',
      kid,
      TENANT_HINT,
    )
  )
}
