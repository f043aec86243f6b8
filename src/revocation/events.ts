// Keycloak's messages about logouts, from text to what they revoke.
import type { Realm } from '../keycloak/realm.js'
import type { Realms } from '../keycloak/realms.js'
import type { Settings } from '../options.js'
import { Refusal } from '../refusal.js'
import { decode, type Decoded } from '../token/decode.js'
import { checkAlgorithm, findKey, invalidSignature, signedPayload } from '../token/signature.js'
import { isObject, isText, isTime, show, showTime, toList } from '../values.js'
import type { RealmEvent } from './revocations.js'

export type Events = Array<[Realm, RealmEvent]>

export interface EventContext {
  readonly realms: Realms
  readonly settings: Settings
  readonly receivedAtSeconds: number
  /** From an admin URL that names one. */
  readonly tenant?: string
}

export type PushAction = 'PUSH_NOT_BEFORE' | 'LOGOUT'

const LOGOUT_EVENT = 'http://schemas.openid.net/event/backchannel-logout'

/** OpenID Connect Core, section 2. The table is bounded by count, so this bounds its bytes. */
const MAX_ID_LENGTH = 255
/** A push that names no tenant may make us refresh the keys of this many. */
const MAX_TENANTS_REFRESHED = 20

const wrong = (code: Refusal['code'], expected: string, actual: unknown, hint?: string): Refusal =>
  new Refusal(code, { expected, actual: show(actual), hint })

function read(text: string, { algorithms }: Settings): Decoded | Refusal {
  const decoded = decode(text)
  return decoded instanceof Refusal ? decoded : (checkAlgorithm(decoded, algorithms) ?? decoded)
}

async function checkSignature(decoded: Decoded, realm: Realm): Promise<Refusal | undefined> {
  const key = await findKey(decoded, realm.keys)
  if (key instanceof Refusal) return key
  return signedPayload(decoded.text, key) ? undefined : invalidSignature(key)
}

/** OpenID Connect Back-Channel Logout 1.0, section 2.6. A replay adds nothing, so `jti` need not be remembered. */
export async function readLogoutToken(text: string, { realms, settings, receivedAtSeconds }: EventContext): Promise<Events | Refusal> {
  const decoded = read(text, settings)
  if (decoded instanceof Refusal) return decoded
  const { header, claims } = decoded
  // A mapper can put `events` in an access or ID token, but cannot change its type.
  const isLogoutType =
    claims.typ === undefined ? /^(application\/)?logout\+jwt$/i.test(isText(header.typ) ? header.typ : '') : claims.typ === 'Logout'
  if (!isLogoutType) return wrong('token_type_wrong', 'a logout token', claims.typ ?? header.typ)
  if (!isObject(claims.events) || !isObject(claims.events[LOGOUT_EVENT]))
    return wrong('claim_missing', 'the back-channel logout event', claims.events)
  if (claims.nonce !== undefined) return wrong('token_type_wrong', 'no nonce', 'a nonce')
  const { iat, exp, jti, sid, sub, aud } = claims
  if (!isTime(iat) || !isTime(exp) || !isText(jti)) return wrong('claim_missing', 'iat, exp and jti', Object.keys(claims))
  const id = sid ?? sub
  if (!isText(id) || id.length > MAX_ID_LENGTH) return wrong('claim_missing', `sid or sub, of at most ${MAX_ID_LENGTH} characters`, id)
  if (receivedAtSeconds >= exp + settings.clockToleranceSeconds)
    return wrong('token_expired', `exp after ${showTime(receivedAtSeconds)}`, showTime(exp))
  if (iat > receivedAtSeconds + settings.clockToleranceSeconds)
    return wrong('token_not_yet_valid', `iat up to ${showTime(receivedAtSeconds)}`, showTime(iat))

  const realm = await realms.find(claims.iss)
  if (realm instanceof Refusal) return realm
  const clients = realms.namesOf(realm).flatMap(({ options }) => toList(options.logoutClients))
  if (!toList(aud).some((client) => clients.includes(client as string))) {
    return wrong('audience_wrong', `aud among ${show(clients)}`, aud, 'Add the client to logoutClients.')
  }
  const refusal = await checkSignature(decoded, realm)
  if (refusal) return refusal
  realms.confirm(realm)
  // Up to and including its own second. An offline token keeps its `sid`, and is good again when it is refreshed later.
  return [[realm, { kind: sid === undefined ? 'subject' : 'session', id, before: Math.floor(iat) + 1 }]]
}

/** A push names no issuer, so it belongs to whichever realm's key verifies it. */
export async function readAdminPush(
  text: string,
  action: PushAction,
  { realms, settings, receivedAtSeconds, tenant }: EventContext,
): Promise<Events | Refusal> {
  const decoded = read(text, settings)
  if (decoded instanceof Refusal) return decoded
  const { claims, header } = decoded
  const { expiration, notBefore, resource } = claims
  // Tokens are signed with the same key, and a mapper could give one these claims. But every token has `iss`.
  if (claims.iss !== undefined || claims.typ !== undefined) return wrong('token_type_wrong', 'an admin push', 'a token')
  if (claims.action !== action) return wrong('token_type_wrong', `the action ${action}`, claims.action)
  if (!isTime(expiration) || !isTime(notBefore) || !isText(resource))
    return wrong('claim_missing', 'expiration, notBefore and resource', Object.keys(claims))
  if (receivedAtSeconds > expiration + settings.clockToleranceSeconds)
    return wrong('token_expired', `expiration after ${showTime(receivedAtSeconds)}`, showTime(expiration))

  const named = tenant === undefined ? undefined : await realms.find(`${settings.tenants?.baseUrl}/realms/${tenant}`)
  if (named instanceof Refusal) return named
  const addressed = (named ? [named] : realms.known).flatMap((realm): Events => {
    const { audience, logoutClients } = realm.options
    // A cut-off never moves back, so one set years ahead by mistake would lock everyone out for good.
    const before = Math.min(notBefore, expiration)
    if (logoutClients === undefined) return []
    if (toList(audience).includes(resource)) return [[realm, { kind: 'realm', id: '', before }]]
    return logoutClients.includes(resource) ? [[realm, { kind: 'client', id: resource, before }]] : []
  })
  const hint = settings.tenants && !named ? "For a tenant, set the client's Admin URL to <this API>/auth/tenants/<name>." : undefined
  if (addressed.length === 0) return wrong('audience_wrong', 'a push to our audience or one of logoutClients', resource, hint)

  // Realms that list the key come first, so that another realm's outage delays nothing.
  const { configured } = realms
  const holders = addressed.filter(([{ keys }]) => keys.keys.some(({ kid }) => kid === header.kid))
  const others = addressed.filter(
    (each) => !holders.includes(each) && (addressed.length <= MAX_TENANTS_REFRESHED || configured.includes(each[0])),
  )
  const refusals: Refusal[] = []
  for (const candidates of [holders, others]) {
    const results = await Promise.all(candidates.map(([realm]) => checkSignature(decoded, realm)))
    const events = candidates.filter((_candidate, at) => results[at] === undefined)
    for (const [realm] of events) realms.confirm(realm)
    if (events.length > 0) return events
    refusals.push(...results.filter((result) => result !== undefined))
  }
  return (
    refusals.find(({ statusCode }) => statusCode === 503) ??
    refusals.at(-1) ??
    wrong('key_unknown', 'the key of a known tenant', header.kid, hint)
  )
}
