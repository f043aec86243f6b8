import type { Caller, CallerFacts } from '../access/decide.js'
import { describeRole } from '../access/describe.js'
import {
  certificateRequired,
  isBoundToCertificate,
  acceptsClientCertificates,
  needsOnlyCertificate,
} from '../http/certificates.js'
import type { Realm } from '../keycloak/realms/realm.js'
import { deepFreeze, type Json } from '../lib/json.js'
import { messageOf, show } from '../lib/show.js'
import type { Principal } from '../principal.js'
import { Refusal, type RefusalCode } from '../refusal.js'
import { headerLimitOf, type Registration } from '../registration.js'
import { checkInputFor, CLAIM_CHECKS, refusalOf } from '../token/claim-checks.js'
import { decode, type DecodedJwt } from '../token/decode.js'
import { principalFrom } from '../token/principal-from-claims.js'
import { checkAlgorithm, checkSignedBy } from '../token/signature.js'
import type { RealmWatch } from '../freshness/watch/realm-watch.js'
import { explainAccess } from './explain-access.js'
import type { FoundRoute } from './find-route.js'
import { failed, judged, unknown, type Finding } from './finding.js'

export interface Explanation {
  header?: Json
  claims?: Json
  checks: Finding[]
  route?: string
  /** What the server would answer. */
  status: number
  code?: RefusalCode
}

const refusalIn = (result: unknown): Refusal | undefined =>
  result instanceof Refusal ? result : undefined

/** Runs each of the server's checks, whatever came of those before it. The outcome is the server's own. */
export async function explain(
  token: string,
  scheme: 'Bearer' | 'DPoP',
  registration: Registration,
  route?: FoundRoute,
): Promise<Explanation> {
  const { settings, realms, authenticator, app } = registration
  // A proof is for one request, so that of a bound token is taken as given.
  const hasProof = scheme === 'DPoP' && settings.resourceUrl !== undefined
  const caller = await authenticator.fromToken(
    { scheme, token },
    route?.policy.introspects ?? false,
    authenticator.waiterFor(),
    'assumed',
  )
  const checks: Finding[] = []
  const decoded = decode(token)
  let unproven: Refusal | undefined
  let facts = caller instanceof Refusal ? undefined : (caller as CallerFacts)

  if (decoded instanceof Refusal) {
    checks.push(failed('format', decoded))
  } else {
    const found = await realms.find(decoded.claims.iss)
    // With a wrong issuer the rest is judged by the first realm, which shows whether only the host name is off.
    const realm = found instanceof Refusal ? realms.configured[0] : found
    const algorithm = checkAlgorithm(decoded, settings.algorithms)
    checks.push(
      judged('format', undefined, 'a signed JWT', `${token.length} bytes`),
      judged('algorithm', algorithm, 'an allowed one', show(decoded.header.alg)),
      judged('issuer', refusalIn(found), show(realm?.options.issuer), show(decoded.claims.iss)),
    )
    if (realm) {
      checks.push(
        algorithm
          ? unknown('signature', "the realm's", 'not checked')
          : judged(
              'signature',
              await checkSignedBy(decoded, realm.keys),
              "by one of the realm's keys",
              'valid',
            ),
        ...checkClaims(decoded, realm, registration),
      )
      const principal = principalFrom(decoded.claims, realm.options, 0, app.log)
      if (!(principal instanceof Refusal)) facts ??= { principal, hasProof, token: { realm } }
    }
    if (isBoundToCertificate(decoded)) {
      const isRead = acceptsClientCertificates(app, settings.clientCertificate)
      checks.push(
        isRead
          ? unknown('binding', 'its client certificate with each request', 'no request')
          : failed('binding', certificateRequired()),
      )
      if (!isRead) unproven = certificateRequired()
    }
    if (decoded.claims.cnf !== undefined && !needsOnlyCertificate(decoded)) {
      checks.push(
        hasProof
          ? unknown('binding', 'a DPoP proof with each request', 'no request')
          : failed('binding', authenticator.proofRequired()),
      )
    }
    if (realm?.options.logoutClients)
      checks.push(unknown('revocation', 'no logout', 'only a running server knows'))
    const watch = found instanceof Refusal ? undefined : registration.watches.of(found)
    if (watch) checks.push(checkWatch(watch, caller))
    if (!(caller instanceof Refusal) && caller.principal !== caller.token.principal)
      checks.push(judged('introspection', undefined, 'an active token', 'active'))
  }
  if (caller instanceof Refusal && !checks.some(({ code }) => code === caller.code))
    checks.push(
      failed(
        caller.code === 'token_inactive'
          ? 'introspection'
          : caller.code.startsWith('proof')
            ? 'binding'
            : 'server',
        caller,
      ),
    )

  const limit = headerLimitOf(registration.app)
  if (token.length > limit && !(decoded instanceof Refusal)) {
    const hint =
      'Node answers 431 before Realmgate sees the token. Create Fastify with http: { maxHeaderSize: 65536 }.'
    checks.push({
      name: 'header size',
      verdict: 'fail',
      code: 'token_too_large',
      expected: `at most ${limit} bytes of headers`,
      actual: `${token.length} bytes`,
      hint,
    })
  }

  let refusal = refusalIn(caller) ?? unproven
  if (route) {
    const { mode, requirements } = route.policy
    const denied =
      mode === 'deny'
        ? new Refusal('access_denied', {
            expected: 'nobody',
            actual: "the route's access is 'deny'",
          })
        : undefined
    if (requirements.length === 0)
      checks.push(
        judged(
          'access',
          denied,
          mode,
          mode === 'public' ? 'the token is ignored' : 'nothing more is asked',
        ),
      )
    const access = await explainAccess(route, facts, caller instanceof Refusal ? undefined : caller)
    checks.push(...access.findings)
    refusal = mode === 'public' ? undefined : (denied ?? refusal ?? access.refusal)
  }
  // Claims that nest too deeply to print are left out.
  const shown =
    decoded instanceof Refusal || !canPrint(decoded)
      ? {}
      : { header: decoded.header, claims: decoded.claims }
  const outcome =
    token.length > limit
      ? { status: 431, code: 'token_too_large' as const }
      : { status: refusal?.statusCode ?? 200, code: refusal?.code }
  return { ...shown, checks, route: route && `${route.method} ${route.path}`, ...outcome }
}

/** We have read no events, so the token needs a re-check as it does after a restart, and Keycloak was asked if nothing else refused it. */
function checkWatch({ failure }: RealmWatch, caller: Caller | Refusal): Finding {
  if (failure !== undefined) return unknown('watch', 'events that can be read', messageOf(failure))
  if (caller instanceof Refusal)
    return unknown(
      'watch',
      'no event about the token',
      caller.code === 'token_inactive' ? 'a server refuses it once an event tells' : 'not reached',
    )
  const { principal: own } = caller.token
  const differences = own ? differencesOf(own, caller.principal) : []
  const outcome =
    differences.length > 0
      ? `since it was issued: ${differences.join('; ')}`
      : 'its roles and groups are unchanged'
  return judged(
    'watch',
    undefined,
    "Keycloak's view of today",
    own === caller.principal ? 'it is too new to need a re-check' : outcome,
  )
}

function differencesOf(then: Principal, now: Principal): string[] {
  const heldBy = ({ roles, clientRoles, groups }: Principal): string[] => [
    ...roles.map((role) => `role ${role}`),
    ...Object.entries(clientRoles).flatMap(([client, names]) =>
      names.map((name) => `role ${describeRole({ client, name })}`),
    ),
    ...groups.map((group) => `group ${group}`),
  ]
  const onlyIn = (one: Principal, other: Principal): string[] =>
    heldBy(one).filter((each) => !heldBy(other).includes(each))
  return [
    ...onlyIn(then, now).map((each) => `lost ${each}`),
    ...onlyIn(now, then).map((each) => `gained ${each}`),
  ]
}

function canPrint({ header, claims }: DecodedJwt): boolean {
  return deepFreeze(header) && deepFreeze(claims)
}

function checkClaims(decoded: DecodedJwt, realm: Realm, { settings }: Registration): Finding[] {
  const input = checkInputFor(decoded, realm.options, settings)
  return CLAIM_CHECKS.map((check) =>
    judged(
      check.name,
      check.passes(input) ? undefined : refusalOf(check, input),
      check.expected(input),
      check.actual(input),
    ),
  )
}
