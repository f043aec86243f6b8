// The analysis behind `realmgate explain`, which shows why the API accepts or refuses a token.
import type { Caller, CallerFacts } from '../../access/decide.js'
import { describeRole } from '../../access/describe.js'
import {
  certificateRequired,
  isBoundToCertificate,
  acceptsClientCertificates,
  needsOnlyCertificate,
} from '../../http/certificates.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import { deepFreeze, type Json } from '../../lib/json.js'
import { messageOf, show } from '../../lib/show.js'
import type { Principal } from '../../principal.js'
import { asRefusal, Refusal, refusalOf, resultOrRefusal, type RefusalCode } from '../../refusal.js'
import { maxHeaderSizeOf, type PluginRegistration } from '../../registration.js'
import { checkInputFor, CLAIM_CHECKS, refusalFromCheck } from '../../token/claim-checks.js'
import { decode, type DecodedJwt } from '../../token/decode.js'
import { principalFrom } from '../../token/principal-from-claims.js'
import { checkAlgorithm, verifySignature } from '../../token/signature.js'
import type { RealmWatch } from '../../freshness/watch/realm-watch.js'
import { explainAccess } from './explain-access.js'
import type { InspectedRoute } from '../analysis/find-route.js'
import { failedFinding, passedFinding, toFinding, unknownFinding, type Finding } from './finding.js'

/**
 * The result of `realmgate explain`. `--json` prints it as it is, so the field names are public.
 */
export interface Explanation {
  header?: Json
  claims?: Json
  checks: Finding[]
  route?: string
  /** The HTTP status that the server would respond with. */
  status: number
  code?: RefusalCode
}

/** A principal needs an expiry time, but the access decision does not read that time. */
const UNUSED_EXPIRY = 0

const ifRefusal = (result: unknown): Refusal | undefined =>
  result instanceof Refusal ? result : undefined

/**
 * Runs each of the server's checks on a token, even after an earlier check has failed. The final
 * status comes from the server's own authenticator and access decision.
 *
 * Without a `route`, only the token is checked.
 */
export async function explain(
  token: string,
  scheme: 'Bearer' | 'DPoP',
  registration: PluginRegistration,
  route?: InspectedRoute,
): Promise<Explanation> {
  const { settings, realms, authenticator, app } = registration
  // The plugin accepts DPoP only with the `resourceUrl` option.
  const usesDpop = scheme === 'DPoP' && settings.resourceUrl !== undefined
  // There is no request to supply a DPoP proof or a client certificate, so both count as valid.
  const introspect = route?.policy.needsIntrospection ?? false
  const caller = await authenticator
    .withDeadline((deadline) =>
      authenticator.fromToken({ scheme, token }, introspect, deadline, 'assumed'),
    )
    .catch(asRefusal)
  const checks: Finding[] = []
  const decoded = resultOrRefusal(() => decode(token))
  let certificateRefusal: Refusal | undefined
  // What the access decision reads. For a refused token, `facts` is built below from the token's
  // claims.
  let facts = caller instanceof Refusal ? undefined : (caller as CallerFacts)

  if (decoded instanceof Refusal) {
    checks.push(failedFinding('format', decoded))
  } else {
    const trustedRealm = await realms.find(decoded.claims.iss).catch(asRefusal)
    // If the issuer is not trusted, run the remaining checks against the first configured realm.
    // That shows whether only the host name is wrong.
    const realm = trustedRealm instanceof Refusal ? realms.configured[0] : trustedRealm
    const algorithmRefusal = checkAlgorithm(decoded, settings.algorithms)
    checks.push(
      passedFinding('format', 'a signed JWT', `${token.length} bytes`),
      toFinding('algorithm', algorithmRefusal, 'an allowed algorithm', show(decoded.header.alg)),
      toFinding(
        'issuer',
        ifRefusal(trustedRealm),
        show(realm?.options.issuer),
        show(decoded.claims.iss),
      ),
    )
    if (realm) {
      checks.push(
        algorithmRefusal
          ? unknownFinding('signature', "by one of the realm's keys", 'not checked')
          : toFinding(
              'signature',
              await refusalOf(verifySignature(decoded, realm.keys)),
              "by one of the realm's keys",
              'valid',
            ),
        ...checkClaims(decoded, realm, registration),
      )
      const principal = resultOrRefusal(() =>
        principalFrom(decoded.claims, realm.options, UNUSED_EXPIRY, app.log),
      )
      if (!(principal instanceof Refusal)) facts ??= { principal, usesDpop, token: { realm } }
    }
    if (isBoundToCertificate(decoded)) {
      const acceptsCertificates = acceptsClientCertificates(app, settings.clientCertificate)
      checks.push(
        acceptsCertificates
          ? unknownFinding('binding', 'its client certificate with each request', 'no request')
          : failedFinding('binding', certificateRequired()),
      )
      if (!acceptsCertificates) certificateRefusal = certificateRequired()
    }
    // The `cnf` claim binds a token to a certificate, to a DPoP key, or to both.
    if (decoded.claims.cnf !== undefined && !needsOnlyCertificate(decoded)) {
      checks.push(
        usesDpop
          ? unknownFinding('binding', 'a DPoP proof with each request', 'no request')
          : failedFinding('binding', authenticator.proofRequired()),
      )
    }
    if (realm?.options.logoutClients) {
      checks.push(unknownFinding('revocation', 'no logout', 'only a running server knows'))
    }
    const watch =
      trustedRealm instanceof Refusal ? undefined : registration.watches.watchFor(trustedRealm)
    if (watch) checks.push(checkWatch(watch, caller))
    // Introspection builds a new principal, in place of the one from the token's own claims.
    const wasIntrospected =
      !(caller instanceof Refusal) && caller.principal !== caller.token.principal
    if (wasIntrospected) {
      checks.push(passedFinding('introspection', 'an active token', 'active'))
    }
  }
  // Report the authenticator's refusal if none of the findings above has reported it.
  if (caller instanceof Refusal && !checks.some(({ code }) => code === caller.code)) {
    checks.push(failedFinding(checkNameFor(caller.code), caller))
  }

  const headerLimit = maxHeaderSizeOf(registration.app)
  if (token.length > headerLimit && !(decoded instanceof Refusal)) {
    const hint =
      'Node responds with 431 before Realmgate sees the token. Create Fastify with http: { maxHeaderSize: 65536 }.'
    checks.push({
      name: 'header size',
      verdict: 'fail',
      code: 'token_too_large',
      expected: `at most ${headerLimit} bytes of headers`,
      actual: `${token.length} bytes`,
      hint,
    })
  }

  let refusal = ifRefusal(caller) ?? certificateRefusal
  if (route) {
    const { mode, requirements } = route.policy
    const denyRefusal =
      mode === 'deny'
        ? new Refusal('access_denied', {
            expected: 'nobody',
            actual: "the route's access is 'deny'",
          })
        : undefined
    if (requirements.length === 0) {
      checks.push(
        toFinding(
          'access',
          denyRefusal,
          mode,
          mode === 'public' ? 'the token is ignored' : 'no further requirements',
        ),
      )
    }
    const access = await explainAccess(route, facts, caller instanceof Refusal ? undefined : caller)
    checks.push(...access.findings)
    refusal = mode === 'public' ? undefined : (denyRefusal ?? refusal ?? access.refusal)
  }
  // The header and claims are left out if they nest too deeply to print.
  const printableParts =
    decoded instanceof Refusal || !canPrint(decoded)
      ? {}
      : { header: decoded.header, claims: decoded.claims }
  const outcome =
    token.length > headerLimit
      ? { status: 431, code: 'token_too_large' as const }
      : { status: refusal?.statusCode ?? 200, code: refusal?.code }
  return {
    ...printableParts,
    checks,
    route: route && `${route.method} ${route.pathLabel}`,
    ...outcome,
  }
}

/** Returns the name of the check under which to list a refusal from the authenticator. */
function checkNameFor(code: RefusalCode): string {
  if (code === 'token_inactive') return 'introspection'
  return code.startsWith('proof') ? 'binding' : 'server'
}

/**
 * Reports on the token's re-check. The `watch` option re-checks a token (introspects it again) if a
 * Keycloak event may affect it. This process has not seen the events since the token was issued, so
 * the token needs a re-check, as it would after a server restart. The authenticator has therefore
 * introspected the token, unless the token is very new or an earlier check refused it.
 */
function checkWatch({ failure }: RealmWatch, caller: Caller | Refusal): Finding {
  if (failure !== undefined) {
    return unknownFinding('watch', 'events that can be read', messageOf(failure))
  }
  if (caller instanceof Refusal) {
    return unknownFinding(
      'watch',
      'no event about the token',
      caller.code === 'token_inactive'
        ? 'a running server refuses the token after reading the event'
        : 'not reached',
    )
  }
  // A lightweight token has too few claims for a principal of its own, so nothing can be compared.
  const { principal: tokenPrincipal } = caller.token
  const changes = tokenPrincipal ? describeChanges(tokenPrincipal, caller.principal) : []
  const changeSummary =
    changes.length > 0
      ? `since it was issued: ${changes.join('; ')}`
      : 'its roles and groups are unchanged'
  return passedFinding(
    'watch',
    "the token's current state in Keycloak",
    tokenPrincipal === caller.principal ? 'the token is too new to need a re-check' : changeSummary,
  )
}

/** Lists the roles and groups that were lost or gained, such as `lost role ADMIN`. */
function describeChanges(before: Principal, after: Principal): string[] {
  const rolesAndGroupsOf = ({ roles, clientRoles, groups }: Principal): string[] => [
    ...roles.map((role) => `role ${role}`),
    ...Object.entries(clientRoles).flatMap(([client, names]) =>
      names.map((name) => `role ${describeRole({ client, name })}`),
    ),
    ...groups.map((group) => `group ${group}`),
  ]
  const onlyIn = (a: Principal, b: Principal): string[] =>
    rolesAndGroupsOf(a).filter((entry) => !rolesAndGroupsOf(b).includes(entry))
  return [
    ...onlyIn(before, after).map((entry) => `lost ${entry}`),
    ...onlyIn(after, before).map((entry) => `gained ${entry}`),
  ]
}

/**
 * Whether the header and claims are shallow enough to print. `deepFreeze` is used only because it
 * returns false for data that nests too deeply.
 */
function canPrint({ header, claims }: DecodedJwt): boolean {
  return deepFreeze(header) && deepFreeze(claims)
}

function checkClaims(
  decoded: DecodedJwt,
  realm: Realm,
  { settings }: PluginRegistration,
): Finding[] {
  const input = checkInputFor(decoded, realm.options, settings)
  return CLAIM_CHECKS.map((check) =>
    toFinding(
      check.name,
      check.passes(input) ? undefined : refusalFromCheck(check, input),
      check.expected(input),
      check.actual(input),
    ),
  )
}
