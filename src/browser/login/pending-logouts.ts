import { setTimeout as sleep } from 'node:timers/promises'
import { ExponentialBackoff, handleWhen, retry } from 'cockatiel'
import { abortable } from '../../keycloak/scheduler/deadline.js'
import type { Log } from '../../lib/log.js'
import { RateLimitedLog } from '../../lib/rate-limited-log.js'
import { messageOf } from '../../lib/show.js'
import { Refusal } from '../../refusal.js'
import type { BackgroundWork } from '../background-work.js'
import type { Session } from '../session/session.js'
import type { OidcClient } from './oidc-client.js'

const FIRST_RETRY_DELAY_MS = 2000
const MAX_RETRY_DELAY_MS = 16_000
/** These take about an hour. */
const MAX_RETRIES = 3_600_000 / MAX_RETRY_DELAY_MS
const MAX_PENDING = 10_000
/** All failures share this key, so the rate-limited log treats them as duplicates. */
const FAILURE_LOG_KEY = ''

/**
 * Ends sessions at Keycloak in the background, with exponential backoff. The browser's cookie is
 * already cleared, so the user cannot retry. If Keycloak's session stayed open, it would sign in
 * the next person at that browser. When the app closes, each logout gets one last attempt.
 */
export class PendingLogouts {
  readonly #oidcClient: OidcClient
  readonly #background: BackgroundWork
  readonly #refreshTokens = new Set<string>()
  readonly #failureLog: RateLimitedLog

  constructor(oidcClient: OidcClient, background: BackgroundWork, log: Log) {
    this.#oidcClient = oidcClient
    this.#background = background
    this.#failureLog = new RateLimitedLog((fields) =>
      log.error(fields, 'realmgate/browser: Keycloak could not be told of a sign-out'),
    )
  }

  /** Makes the first attempt after `delayMs`. */
  add(session: Session, delayMs = FIRST_RETRY_DELAY_MS): void {
    const { refreshToken } = session
    if (refreshToken === undefined || this.#refreshTokens.has(refreshToken)) return
    if (this.#refreshTokens.size >= MAX_PENDING) {
      return this.#failureLog.add(FAILURE_LOG_KEY, {
        problem: `${MAX_PENDING} sign-outs are already waiting for a retry`,
      })
    }
    this.#refreshTokens.add(refreshToken)
    void this.#background.track(
      this.#logOut(session, delayMs).finally(() => this.#refreshTokens.delete(refreshToken)),
    )
  }

  /** `attempt` is a call that should end the session, and that a request has already started. */
  addIfFails(session: Session, attempt: Promise<unknown>): void {
    void this.#background.track(attempt.catch(() => this.add(session)))
  }

  async #logOut(session: Session, firstDelayMs: number): Promise<void> {
    const { closing } = this.#background
    const attempt = (): Promise<unknown> => this.#oidcClient.postLogout(session)
    const backoff = new ExponentialBackoff({
      initialDelay: FIRST_RETRY_DELAY_MS,
      maxDelay: MAX_RETRY_DELAY_MS,
    })
    try {
      await sleep(firstDelayMs, undefined, { signal: closing, ref: false })
      const retries = retry(
        handleWhen(() => !closing.aborted),
        { maxAttempts: MAX_RETRIES, backoff },
      )
        .dangerouslyUnref()
        .execute(async () => closing.aborted || attempt())
      await abortable(retries, closing)
    } catch {
      // The app is closing, or the retries are used up. Only this last attempt's failure is logged.
      await attempt().catch((error: unknown) =>
        this.#failureLog.add(FAILURE_LOG_KEY, {
          problem: error instanceof Refusal ? error.reason.actual : messageOf(error),
        }),
      )
    }
  }
}
