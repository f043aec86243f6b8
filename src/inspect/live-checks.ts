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
import type { Registration } from '../registration.js'
import { decode } from '../token/decode.js'
import { AdminSession } from '../freshness/watch/admin-session.js'
import { EventReader } from '../freshness/watch/event-reader.js'
import { EventFeedError } from '../freshness/watch/event-settings.js'
import { error, warning, type Problem } from './problem.js'

export interface LiveReport {
  /** What was found in order, a line each. */
  passed: string[]
  problems: Problem[]
}

const DEFAULT_LOGIN_TIMEOUT_SECONDS = 60

/** Has the server's own key set do its work, and looks at how that went. */
export async function checkLive(realm: Realm, { settings }: Registration): Promise<LiveReport> {
  const { keys } = realm
  const { issuers, internalUrl } = keys.address
  const report: LiveReport = { passed: [], problems: [] }
  await keys.refresh()
  const { actual = '', hint = '' } = keys.unavailable().reason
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
  report.passed.push(`${internalUrl} answers`)

  if (internalUrl.startsWith('https:')) report.passed.push('Its TLS certificate is trusted')
  for (const url of new Set([internalUrl, ...issuers])) {
    if (url.startsWith('https:') || isLoopback(url)) continue
    report.problems.push(
      warning(
        'tls_missing',
        `${url} is plain HTTP`,
        'Whoever can change that traffic can swap the keys or read tokens. Use https, unless the network is your own.',
      ),
    )
  }

  const { advertisedIssuer } = keys.discovery
  const message = `The realm advertises the issuer ${show(advertisedIssuer)}, and tokens must name ${issuers.map(show).join(' or ')}`
  if (issuers.includes(advertisedIssuer))
    report.passed.push(`It advertises the issuer ${advertisedIssuer}`)
  else if (advertisedIssuer !== internalUrl)
    report.problems.push(
      error(
        'issuer_mismatch',
        message,
        'Set the issuer to what is advertised, or correct KC_HOSTNAME.',
      ),
    )
  else
    report.problems.push(
      warning(
        'hostname_not_fixed',
        message,
        "Without KC_HOSTNAME, a token's iss follows the address that it was fetched from. Set it to the public URL.",
      ),
    )

  const algorithms = keys.keys
    .map(({ alg }) => alg)
    .filter((alg) => settings.algorithms.includes(alg))
  if (keys.isUsable(Date.now())) report.passed.push(`It has usable keys: ${algorithms.join(', ')}`)
  else report.problems.push(error('keys_unusable', actual, hint))

  if (realm.options.watch) await checkEvents(realm, settings, report)

  const clock = await readClock(keys, settings).catch(() => undefined)
  if (!clock) {
    report.problems.push(
      warning(
        'clock_unknown',
        'The server does not tell its time',
        'Run "realmgate explain" on a new token, and compare its iat with this clock.',
      ),
    )
  } else if (Math.abs(clock.aheadSeconds) <= settings.clockToleranceSeconds + 1) {
    report.passed.push(`Its clock is within ${settings.clockToleranceSeconds + 1} s of this one`)
  } else {
    const drift = `Its clock is about ${Math.abs(Math.round(clock.aheadSeconds))} s ${clock.aheadSeconds > 0 ? 'ahead of' : 'behind'} this one`
    const doubt = `, unless Realm settings > Tokens > Client Login Timeout is not ${DEFAULT_LOGIN_TIMEOUT_SECONDS} s`
    report.problems.push(
      (clock.sure ? error : warning)(
        'clock_drift',
        drift + (clock.sure ? '' : doubt),
        'Synchronise both clocks.',
      ),
    )
  }
  return report
}

async function checkEvents(realm: Realm, settings: Settings, report: LiveReport): Promise<void> {
  try {
    await new EventReader(new AdminSession(settings.fetch, new HedgedCalls(settings))).next(
      realm,
      0,
    )
    report.passed.push('Its events are on, and can be read')
  } catch (thrown) {
    const fix =
      thrown instanceof EventFeedError
        ? thrown.hint
        : (hintOf(thrown) ?? 'Look at the log of Keycloak.')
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
 * Keycloak sends no Date header, though a proxy may. But it answers a silent sign-in that fails with a JWT that lasts
 * as long as the client login timeout, if asked for `response_mode=jwt`. That leaves one failed login in its events.
 */
async function readClock(
  keys: KeySet,
  settings: Settings,
): Promise<{ aheadSeconds: number; sure: boolean } | undefined> {
  const headersOf = async (url: string): Promise<Headers> => {
    const response = await (settings.fetch ?? fetch)(url, {
      redirect: 'manual',
      signal: AbortSignal.timeout(settings.timeoutSeconds * 1000),
    })
    await response.body?.cancel()
    return response.headers
  }
  // Both kinds of time are rounded down to the second.
  const ahead = (seconds: number): number => seconds + 0.5 - Date.now() / 1000
  const date = Date.parse(
    (await headersOf(discoveryUrl(keys.address.internalUrl))).get('date') ?? '',
  )
  if (!Number.isNaN(date)) return { aheadSeconds: ahead(date / 1000), sure: true }

  const query = new URLSearchParams({
    client_id: 'account',
    response_type: 'code',
    response_mode: 'jwt',
    prompt: 'none',
    redirect_uri: `${keys.discovery?.advertisedIssuer}/account/`,
  })
  const location =
    (
      await headersOf(`${keys.discovery?.endpoint('authorization_endpoint')}?${query.toString()}`)
    ).get('location') ?? ''
  const answer = decode(new URL(location).searchParams.get('response') ?? '')
  if (answer instanceof Refusal || !isFiniteNumber(answer.claims.exp)) return undefined
  return { aheadSeconds: ahead(answer.claims.exp - DEFAULT_LOGIN_TIMEOUT_SECONDS), sure: false }
}
