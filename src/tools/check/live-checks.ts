// The checks that `realmgate check` runs against a live Keycloak server.
import type { KeycloakClient } from '../../keycloak/client/client.js'
import { isCredentialError } from '../../keycloak/client/errors.js'
import { discoveryUrl } from '../../keycloak/keys/discovery.js'
import { RetryBudget } from '../../keycloak/scheduler/retry-budget.js'
import type { KeySet } from '../../keycloak/keys/key-set.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import { hintOf } from '../../keycloak/transport.js'
import { isFiniteNumber } from '../../lib/json.js'
import { messageOf, show } from '../../lib/show.js'
import { withTimeout } from '../../lib/timeout.js'
import { isLoopback } from '../../lib/url.js'
import type { Settings } from '../../options.js'
import { Refusal, resultOrRefusal } from '../../refusal.js'
import type { PluginRegistration } from '../../registration.js'
import { decode } from '../../token/decode.js'
import { AdminSession } from '../../freshness/watch/admin-session.js'
import { EventReader } from '../../freshness/watch/event-reader.js'
import { EventFeedError } from '../../freshness/watch/event-settings.js'
import { error, warning, type Problem } from '../analysis/check-problem.js'

export interface CheckReport {
  /** A line of text for each check that passed. */
  passed: string[]
  problems: Problem[]
}

/** Keycloak's default for Realm settings > Tokens > Client Login Timeout. */
const DEFAULT_LOGIN_TIMEOUT_SECONDS = 60

/**
 * Checks one configured realm for reachability, TLS, its issuer, its signing keys, its clients'
 * credentials, its events and its clock. The plugin's own components make the calls, so a failure
 * here is the failure that the API would see.
 */
export async function checkLiveServer(
  realm: Realm,
  { settings, browserClients }: PluginRegistration,
  checksCredentials: boolean,
): Promise<CheckReport> {
  const { keys: keySet } = realm
  const { issuers, internalUrl } = keySet.address
  const report: CheckReport = { passed: [], problems: [] }
  await keySet.refresh()
  // `refresh` never rejects. If the fetch failed, this refusal describes the failure.
  const { actual: fetchFailure = '', hint = '' } = keySet.unavailableRefusal().reason
  if (!keySet.discovery) {
    report.problems.push(error(discoveryProblemCode(fetchFailure), fetchFailure, hint))
    return report
  }
  report.passed.push(`${internalUrl} is reachable`)

  if (internalUrl.startsWith('https:')) report.passed.push('Its TLS certificate is trusted')
  for (const url of new Set([internalUrl, ...issuers])) {
    if (url.startsWith('https:') || isLoopback(url)) continue
    report.problems.push(
      warning(
        'tls_missing',
        `${url} is plain HTTP`,
        'Anyone who can intercept that traffic can replace the keys or read tokens. Use https, unless the network is your own.',
      ),
    )
  }

  const { advertisedIssuer } = keySet.discovery
  const message = `The realm advertises the issuer ${show(advertisedIssuer)}, and tokens must name ${issuers.map(show).join(' or ')}`
  if (issuers.includes(advertisedIssuer)) {
    report.passed.push(`It advertises the issuer ${advertisedIssuer}`)
  } else if (advertisedIssuer !== internalUrl) {
    report.problems.push(
      error(
        'issuer_mismatch',
        message,
        "Set the issuer option (KEYCLOAK_ISSUER) to the advertised issuer, or correct Keycloak's KC_HOSTNAME.",
      ),
    )
  } else {
    // Keycloak advertises the URL that it was called at, which suggests that KC_HOSTNAME is unset.
    report.problems.push(
      warning(
        'hostname_not_fixed',
        message,
        "Without KC_HOSTNAME, a token's iss follows the address that the token was fetched from. Set KC_HOSTNAME to Keycloak's public URL.",
      ),
    )
  }

  const algorithms = keySet.keys
    .map(({ alg }) => alg)
    .filter((alg) => settings.algorithms.includes(alg))
  if (keySet.isUsable(Date.now())) {
    report.passed.push(`It has usable keys: ${algorithms.join(', ')}`)
  } else report.problems.push(error('keys_unusable', fetchFailure, hint))

  for (const client of [realm.client, ...browserClients.map(({ client }) => client)]) {
    if (client && checksCredentials) await checkCredential(client, keySet, settings, report)
  }
  if (realm.options.watch) await checkEvents(realm, settings, report)

  // The comparison allows one extra second, because the server's time is known only to the second.
  const clock = await measureClockOffset(keySet, settings).catch(() => undefined)
  if (!clock) {
    report.problems.push(
      warning(
        'clock_unknown',
        'The server does not report its time',
        'Run "realmgate explain" on a new token, and compare its iat claim with the clock of this machine.',
      ),
    )
  } else if (Math.abs(clock.aheadSeconds) <= settings.clockToleranceSeconds + 1) {
    report.passed.push(`Its clock is within ${settings.clockToleranceSeconds + 1} s of this one`)
  } else {
    const drift = `The server's clock is about ${Math.abs(Math.round(clock.aheadSeconds))} s ${clock.aheadSeconds > 0 ? 'ahead of' : 'behind'} this one`
    const caveat = `, unless Realm settings > Tokens > Client Login Timeout is not ${DEFAULT_LOGIN_TIMEOUT_SECONDS} s`
    report.problems.push(
      (clock.isCertain ? error : warning)(
        'clock_drift',
        drift + (clock.isCertain ? '' : caveat),
        'Synchronise the clocks of Keycloak and of this machine.',
      ),
    )
  }
  return report
}

/** Picks the problem code for a failed OpenID discovery, from the text of the failure's message. */
function discoveryProblemCode(failureMessage: string): string {
  if (failureMessage.includes('TLS failed')) return 'tls_failed'
  return failureMessage.includes('advertises the issuer') ? 'issuer_mismatch' : 'unreachable'
}

/** Introspects a made-up token, which any confidential client may do. */
async function checkCredential(
  client: KeycloakClient,
  keySet: KeySet,
  { timeoutSeconds }: Settings,
  report: CheckReport,
): Promise<void> {
  const url = keySet.discovery?.endpoint('introspection_endpoint')
  if (url === undefined) return
  const { clientId, kind } = client.label
  try {
    await withTimeout(timeoutSeconds, (signal) =>
      client.postForObject(url, { token: 'realmgate-check' }, signal),
    )
    report.passed.push(`It accepts the ${kind} of ${show(clientId)}`)
  } catch (thrown) {
    const message = `The client ${show(clientId)} could not authenticate: ${messageOf(thrown)}`
    report.problems.push(
      isCredentialError(thrown)
        ? error('credentials_rejected', message, thrown.hint)
        : warning(
            'credentials_unchecked',
            message,
            'Check that it is a confidential client, and that this machine may reach that URL.',
          ),
    )
  }
}

/** Reads the realm's events once, in the way that the `watch` option polls them. */
async function checkEvents(realm: Realm, settings: Settings, report: CheckReport): Promise<void> {
  try {
    const reader = new EventReader(
      new AdminSession(settings.fetch, new RetryBudget(settings.timeoutSeconds)),
    )
    // There is no second poll, and so no interval between polls.
    const pollIntervalMs = 0
    await reader.readChanges(realm, pollIntervalMs)
    report.passed.push('Its events are on, and can be read')
  } catch (thrown) {
    const fix =
      thrown instanceof EventFeedError
        ? thrown.hint
        : (hintOf(thrown) ?? 'Check the Keycloak server log.')
    report.problems.push(
      error(
        thrown instanceof EventFeedError ? thrown.code : 'events_unreadable',
        messageOf(thrown),
        fix,
      ),
    )
  }
}

/**
 * Measures how far the server's clock is ahead of the local clock. Returns undefined if the server
 * does not reveal its time.
 *
 * Keycloak sends no Date header, though a proxy may add one. The fallback is a silent sign-in
 * (`prompt=none`) with `response_mode=jwt`. The sign-in fails, and Keycloak returns the error in a
 * JWT that expires after the Client Login Timeout. That timeout is assumed to have its default
 * value, so the result is not certain. The attempt leaves one failed login in the realm's events.
 */
async function measureClockOffset(
  keySet: KeySet,
  settings: Settings,
): Promise<{ aheadSeconds: number; isCertain: boolean } | undefined> {
  const fetchHeaders = async (url: string): Promise<Headers> => {
    const response = await (settings.fetch ?? fetch)(url, {
      redirect: 'manual',
      signal: AbortSignal.timeout(settings.timeoutSeconds * 1000),
    })
    await response.body?.cancel()
    return response.headers
  }
  // The Date header and `exp` are both rounded down to the second, so add half a second.
  const offsetFromNow = (serverSeconds: number): number => serverSeconds + 0.5 - Date.now() / 1000
  const date = Date.parse(
    (await fetchHeaders(discoveryUrl(keySet.address.internalUrl))).get('date') ?? '',
  )
  if (!Number.isNaN(date)) return { aheadSeconds: offsetFromNow(date / 1000), isCertain: true }

  const query = new URLSearchParams({
    client_id: 'account',
    response_type: 'code',
    response_mode: 'jwt',
    prompt: 'none',
    redirect_uri: `${keySet.discovery?.advertisedIssuer}/account/`,
  })
  const location =
    (
      await fetchHeaders(
        `${keySet.discovery?.endpoint('authorization_endpoint')}?${query.toString()}`,
      )
    ).get('location') ?? ''
  const responseJwt = resultOrRefusal(() =>
    decode(new URL(location).searchParams.get('response') ?? ''),
  )
  if (responseJwt instanceof Refusal || !isFiniteNumber(responseJwt.claims.exp)) return undefined
  return {
    aheadSeconds: offsetFromNow(responseJwt.claims.exp - DEFAULT_LOGIN_TIMEOUT_SECONDS),
    isCertain: false,
  }
}
