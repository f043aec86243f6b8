// Keycloak's messages about logouts, from text to what they revoke. Our own clock has no say: a message ends only tokens
// that are older than a time which it states itself, so it does no harm late or twice, and to drop it would.
import { ALGORITHMS, type Algorithm } from '../../keycloak/options.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import type { RealmRegistry } from '../../keycloak/realms/registry.js'
import { isObject, isNonEmptyString, isFiniteNumber } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import { Refusal } from '../../refusal.js'
import { decode, type DecodedJwt } from '../../token/decode.js'
import { checkSignedBy, signedClaims } from '../../token/signature.js'
import type { RealmEvent } from './revocations.js'

export type LogoutEvents = Array<[Realm, RealmEvent]>

export type PushAction = 'PUSH_NOT_BEFORE' | 'LOGOUT'

const LOGOUT_EVENT = 'http://schemas.openid.net/event/backchannel-logout'

/** OpenID Connect Core, section 2. The table is bounded by count, so this bounds its bytes. */
const MAX_ID_LENGTH = 255
/** A push that names no tenant makes us refresh the tenants' keys only if there are no more than this. */
const MAX_TENANTS_REFRESHED = 20
const TENANT_HINT = "For a tenant, set the client's Admin URL to <this API>/auth/tenants/<name>."

const wrong = (code: Refusal['code'], expected: string, actual: unknown, hint?: string): Refusal =>
  new Refusal(code, { expected, actual: show(actual), hint })

/** The `algorithms` option is for access tokens. `setting` is where Keycloak chooses this message's. */
function read(text: string, setting: string): DecodedJwt | Refusal {
  const decoded = decode(text)
  if (decoded instanceof Refusal || ALGORITHMS.includes(decoded.header.alg as Algorithm))
    return decoded
  return wrong(
    'algorithm_not_allowed',
    'an asymmetric algorithm',
    decoded.header.alg,
    `Choose one under ${setting}.`,
  )
}

/** The realm of this issuer, if it signed the message. */
async function signer(
  decoded: DecodedJwt,
  issuer: unknown,
  realms: RealmRegistry,
): Promise<Realm | Refusal> {
  const realm = await realms.find(issuer)
  if (realm instanceof Refusal) return realm
  const refusal = await checkSignedBy(decoded, realm.keys)
  if (!refusal) realms.markVerified(realm)
  return refusal ?? realm
}

/** OpenID Connect Back-Channel Logout 1.0, section 2.6. A replay adds nothing, so `jti` need not be remembered. */
export async function readLogoutToken(
  text: string,
  realms: RealmRegistry,
): Promise<LogoutEvents | Refusal> {
  const decoded = read(text, 'Clients > the client > Advanced > ID token signature algorithm')
  if (decoded instanceof Refusal) return decoded
  const { header, claims } = decoded
  // A mapper can put `events` in an access or ID token, but cannot change its type.
  const isLogoutType =
    claims.typ === undefined
      ? /^(application\/)?logout\+jwt$/i.test(isNonEmptyString(header.typ) ? header.typ : '')
      : claims.typ === 'Logout'
  if (!isLogoutType) return wrong('token_type_wrong', 'a logout token', claims.typ ?? header.typ)
  if (!isObject(claims.events) || !isObject(claims.events[LOGOUT_EVENT]))
    return wrong('claim_missing', 'the back-channel logout event', claims.events)
  if (claims.nonce !== undefined) return wrong('token_type_wrong', 'no nonce', 'a nonce')
  const { iat, exp, jti, sid, sub, aud } = claims
  if (!isFiniteNumber(iat) || !isNonEmptyString(jti))
    return wrong('claim_missing', 'iat and jti', Object.keys(claims))
  // Keycloak 22 gives none.
  if (exp !== undefined && !isFiniteNumber(exp)) return wrong('claim_missing', 'a time in exp', exp)
  const id = sid ?? sub
  if (!isNonEmptyString(id) || id.length > MAX_ID_LENGTH)
    return wrong('claim_missing', `sid or sub, of at most ${MAX_ID_LENGTH} characters`, id)

  const realm = await signer(decoded, claims.iss, realms)
  if (realm instanceof Refusal) return realm
  const clients = realms.aliasesOf(realm).flatMap(({ options }) => toList(options.logoutClients))
  if (!toList(aud).some((client) => clients.includes(client as string))) {
    return wrong(
      'audience_wrong',
      `aud among ${show(clients)}`,
      aud,
      'Add the client to logoutClients.',
    )
  }
  // Up to and including its own second. An offline token keeps its `sid`, and is good again when it is refreshed later.
  const before = Math.min(Math.floor(iat) + 1, exp ?? Infinity)
  return [[realm, { kind: sid === undefined ? 'subject' : 'session', id, before }]]
}

/** A push names no issuer, so without `tenant`, from its URL, it belongs to whichever realm's key verifies it. */
export async function readAdminPush(
  text: string,
  action: PushAction,
  realms: RealmRegistry,
  tenant?: string,
): Promise<LogoutEvents | Refusal> {
  const decoded = read(text, 'Realm settings > Tokens > Default Signature Algorithm')
  if (decoded instanceof Refusal) return decoded
  const { claims } = decoded
  const { expiration, notBefore, resource } = claims
  // Tokens are signed with the same key, and a mapper could give one these claims. But every token has `iss`.
  if (claims.iss !== undefined || claims.typ !== undefined)
    return wrong('token_type_wrong', 'an admin push', 'a token')
  if (claims.action !== action)
    return wrong('token_type_wrong', `the action ${action}`, claims.action)
  if (!isFiniteNumber(expiration) || !isFiniteNumber(notBefore) || !isNonEmptyString(resource))
    return wrong('claim_missing', 'expiration, notBefore and resource', Object.keys(claims))

  // A cut-off never moves back, so one set years ahead by mistake would lock everyone out for good.
  const before = Math.min(notBefore, expiration)
  const eventsOf = (realm: Realm): LogoutEvents => {
    const { audience, logoutClients } = realm.options
    if (logoutClients === undefined) return []
    if (toList(audience).includes(resource)) return [[realm, { kind: 'realm', id: '', before }]]
    return logoutClients.includes(resource)
      ? [[realm, { kind: 'client', id: resource, before }]]
      : []
  }
  const signers =
    tenant === undefined
      ? await signersOf(decoded, realms, (realm) => eventsOf(realm).length > 0)
      : await signer(decoded, realms.tenants?.resolver.issuerOf(tenant), realms)
  if (signers instanceof Refusal) return signers
  const events = toList(signers).flatMap(eventsOf)
  return events.length > 0
    ? events
    : wrong('audience_wrong', 'a push to our audience or one of logoutClients', resource)
}

/** Anyone can post a push, so the work does not grow with the number of tenants. */
async function signersOf(
  decoded: DecodedJwt,
  realms: RealmRegistry,
  isAddressed: (realm: Realm) => boolean,
): Promise<Realm[] | Refusal> {
  const { configured, tenants } = realms
  const { kid } = decoded.header
  // Keys that we hold come first, so that another realm's outage delays nothing.
  const signers = [
    ...configured.filter(({ keys }) =>
      keys.keys.some((key) => key.kid === kid && signedClaims(decoded.text, key)),
    ),
    ...(tenants && isNonEmptyString(kid) ? tenants.keysWithId(kid) : [])
      .filter(({ key }) => signedClaims(decoded.text, key))
      .flatMap(({ issuers }) => issuers.flatMap((issuer) => tenants?.verified(issuer) ?? [])),
  ]
  if (signers.length > 0) return signers

  const candidates = [
    ...configured,
    ...(tenants?.verifiedIfAtMost(MAX_TENANTS_REFRESHED) ?? []),
  ].filter(isAddressed)
  if (candidates.length === 0 && !tenants) return []
  const refusals = await Promise.all(candidates.map((realm) => checkSignedBy(decoded, realm.keys)))
  const late = candidates.filter((_realm, at) => refusals[at] === undefined)
  if (late.length > 0) return late
  const refusal =
    refusals.find((each) => each?.statusCode === 503) ?? (tenants ? undefined : refusals.at(-1))
  return (
    refusal ??
    wrong(
      'key_unknown',
      'a signature by a configured realm, or by a tenant whose keys we have',
      kid,
      TENANT_HINT,
    )
  )
}
