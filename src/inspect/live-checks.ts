// The checks that `realmgate check` runs against a live Keycloak server.
import { discoveryUrl } from '../keycloak/keys/discovery.js'
import { HedgedCalls } from '../keycloak/scheduler/hedged-calls.js'
import type { KeySet } from '../keycloak/keys/key-set.js'
import type { Realm } from '../keycloak/realms/realm.js'
import { hintOf } from '../keycloak/transport.js'
import { isFiniteNumber } from '../lib/json.js'
import { messageOf, show } from '../lib/show.js'
import { isLoopback } from '../lib/url.js'
import type { Settings } from '../options.js'
import { Refusal } from '../refusal.js'
import type { PluginRegistration } from '../registration.js'
import { decode } from '../token/decode.js'
import { AdminSession } from '../freshness/watch/admin-session.js'
import { EventReader } from '../freshness/watch/event-reader.js'
import { EventFeedError } from '../freshness/watch/event-settings.js'
import { error, warning, type Problem } from './check-problem.js'

export interface CheckReport {
  /** A line of text for each check that passed. */
  passed: string[]
  problems: Problem[]
}

const DEFAULT_LOGIN_TIMEOUT_SECONDS = 60

/**
 * Checks reachability, TLS, the issuer, the keys, the events and the clock. The keys are fetched by
 * the plugin's own key set, so a failure here is the failure that the API would see.
 */
export async function checkLiveServer(
  realm: Realm,
  { settings }: PluginRegistration,
): Promise<CheckReport> {
  const { keys } = realm
  const { issuers, internalUrl } = keys.address
  const report: CheckReport = { passed: [], problems: [] }
  await keys.refresh()
  const { actual = '', hint = '' } = keys.unavailableRefusal().reason
  if (!keys.discovery) {
    report.problems.push(
      error(
        actual.includes('TLS failed')
          ? 'tls_failed'
          : actual.includes('advertises the issuer')
            ? 'issuer_mismatch'
            : 'unreachable',
        actual,
        hint,
      ),
    )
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

  const { advertisedIssuer } = keys.discovery
  const message = `The realm advertises the issuer ${show(advertisedIssuer)}, and tokens must name ${issuers.map(show).join(' or ')}`
  if (issuers.includes(advertisedIssuer)) {
    report.passed.push(`It advertises the issuer ${advertisedIssuer}`)
  } else if (advertisedIssuer !== internalUrl) {
    report.problems.push(
      error(
        'issuer_mismatch',
        message,
        'Set the issuer to what is advertised, or correct KC_HOSTNAME.',
      ),
    )
  } else {
    report.problems.push(
      warning(
        'hostname_not_fixed',
        message,
        "Without KC_HOSTNAME, a token's iss follows the address that it was fetched from. Set it to the public URL.",
      ),
    )
  }

  const algorithms = keys.keys
    .map(({ alg }) => alg)
    .filter((alg) => settings.algorithms.includes(alg))
  if (keys.isUsable(Date.now())) report.passed.push(`It has usable keys: ${algorithms.join(', ')}`)
  else report.problems.push(error('keys_unusable', actual, hint))

  if (realm.options.watch) await checkEvents(realm, settings, report)

  const clock = await measureClockOffset(keys, settings).catch(() => undefined)
  if (!clock) {
    report.problems.push(
      warning(
        'clock_unknown',
        'The server does not report its time',
        'Run "realmgate explain" on a new token, and compare its iat with this clock.',
      ),
    )
  } else if (Math.abs(clock.aheadSeconds) <= settings.clockToleranceSeconds + 1) {
    report.passed.push(`Its clock is within ${settings.clockToleranceSeconds + 1} s of this one`)
  } else {
    const drift = `Its clock is about ${Math.abs(Math.round(clock.aheadSeconds))} s ${clock.aheadSeconds > 0 ? 'ahead of' : 'behind'} this one`
    const caveat = `, unless Realm settings > Tokens > Client Login Timeout is not ${DEFAULT_LOGIN_TIMEOUT_SECONDS} s`
    report.problems.push(
      (clock.isCertain ? error : warning)(
        'clock_drift',
        drift + (clock.isCertain ? '' : caveat),
        'Synchronise both clocks.',
      ),
    )
  }
  return report
}

async function checkEvents(realm: Realm, settings: Settings, report: CheckReport): Promise<void> {
  try {
    await new EventReader(new AdminSession(settings.fetch, new HedgedCalls(settings))).readChanges(
      realm,
      0,
    )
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
 * Measures how far the server's clock is ahead of the local clock.
 *
 * Keycloak sends no Date header, though a proxy may add one. The fallback is a silent sign-in
 * (`prompt=none`) with `response_mode=jwt`. The sign-in fails, and Keycloak returns the error in a
 * JWT that expires after the Client Login Timeout. That timeout is assumed to have its default
 * value, so the result is not certain. The attempt leaves one failed login in the realm's events.
 */
async function measureClockOffset(
  keys: KeySet,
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
    (await fetchHeaders(discoveryUrl(keys.address.internalUrl))).get('date') ?? '',
  )
  if (!Number.isNaN(date)) return { aheadSeconds: offsetFromNow(date / 1000), isCertain: true }

  const query = new URLSearchParams({
    client_id: 'account',
    response_type: 'code',
    response_mode: 'jwt',
    prompt: 'none',
    redirect_uri: `${keys.discovery?.advertisedIssuer}/account/`,
  })
  const location =
    (
      await fetchHeaders(
        `${keys.discovery?.endpoint('authorization_endpoint')}?${query.toString()}`,
      )
    ).get('location') ?? ''
  const responseJwt = decode(new URL(location).searchParams.get('response') ?? '')
  if (responseJwt instanceof Refusal || !isFiniteNumber(responseJwt.claims.exp)) return undefined
  return {
    aheadSeconds: offsetFromNow(responseJwt.claims.exp - DEFAULT_LOGIN_TIMEOUT_SECONDS),
    isCertain: false,
  }
}
