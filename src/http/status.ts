// `app.realmgate.status()`: the plugin's health, for probes and metrics. It calls nobody.
import type { Revocations } from '../freshness/logout/revocations.js'
import type { RealmWatch } from '../freshness/watch/realm-watch.js'
import type { Watches } from '../freshness/watches.js'
import type { KeycloakClient } from '../keycloak/client/client.js'
import type { Realm } from '../keycloak/realms/realm.js'
import type { RealmRegistry } from '../keycloak/realms/registry.js'
import { hintOf } from '../keycloak/transport.js'
import { EventFeedError } from '../freshness/watch/event-settings.js'
import { messageOf, show } from '../lib/show.js'

export interface StatusProblem {
  code:
    | 'keys_unavailable'
    | 'credentials_rejected'
    | 'watch_untrusted'
    | 'watch_late'
    | 'store_unavailable'
  /** The cause and the likely fix. It names internal URLs, so do not show it to the public. */
  message: string
}

export interface RealmStatus {
  issuer: string
  /** The time since the realm's keys were last fetched; `Infinity` before the first time. */
  keyAgeSeconds: number
  /**
   * The time since the realm's events were last read; `Infinity` before the first time. It is
   * `undefined` without the `watch` option, and for an idle tenant, which is not polled.
   */
  watchAgeSeconds: number | undefined
}

export interface Status {
  /** The same as `isReady()`. Not every problem makes the plugin unready. */
  ready: boolean
  problems: StatusProblem[]
  /** The configured realms, and the tenants that have sent a valid token. */
  realms: RealmStatus[]
}

export interface StatusDeps {
  readonly realms: RealmRegistry
  readonly watches: Watches
  readonly revocations: Revocations
}

export class StatusReporter {
  readonly #deps: StatusDeps
  readonly #otherSources: Array<() => StatusProblem[]> = []

  constructor(deps: StatusDeps) {
    this.#deps = deps
  }

  /** The browser plugin calls this to report on its own client and store. */
  addSource(findProblems: () => StatusProblem[]): void {
    this.#otherSources.push(findProblems)
  }

  isReady(): boolean {
    const { realms, watches, revocations } = this.#deps
    // `staleReason()` returns `undefined` while this process is up to date with the store.
    return realms.isReady() && watches.isReady() && revocations.store?.staleReason() === undefined
  }

  status(): Status {
    const { realms: registry, watches, revocations } = this.#deps
    const realms = [...registry.configured, ...(registry.tenants?.verifiedIfAtMost(Infinity) ?? [])]
    const pollingWatchOf = (realm: Realm): RealmWatch | undefined => {
      const watch = watches.watchFor(realm)
      return watch?.isPolling ? watch : undefined
    }
    const staleReason = revocations.store?.staleReason()
    return {
      ready: this.isReady(),
      problems: [
        ...realms.flatMap((realm) => [
          ...keyProblems(realm),
          ...credentialProblems(realm.options.issuer, realm.client),
          ...watchProblems(realm.options.issuer, pollingWatchOf(realm)),
        ]),
        ...(staleReason === undefined ? [] : [storeProblem('revocation', staleReason)]),
        ...this.#otherSources.flatMap((findProblems) => findProblems()),
      ],
      realms: realms.map((realm) => {
        const watch = pollingWatchOf(realm)
        return {
          issuer: realm.options.issuer,
          keyAgeSeconds: secondsSince(realm.keys.fetchedAtMs ?? -Infinity),
          watchAgeSeconds: watch && secondsSince(watch.lastReadAtMs),
        }
      }),
    }
  }
}

const secondsSince = (timeMs: number): number => Math.max(Date.now() - timeMs, 0) / 1000

const sentences = (...parts: Array<string | undefined>): string => parts.filter(Boolean).join('. ')

function keyProblems({ keys, options }: Realm): StatusProblem[] {
  if (keys.isUsable(Date.now())) return []
  const { actual, hint } = keys.unavailableRefusal().reason
  const cause = actual === 'none' ? 'they have not been fetched yet' : actual
  const message = sentences(`There are no usable keys for ${options.issuer}: ${cause}`, hint)
  return [{ code: 'keys_unavailable', message }]
}

export function credentialProblems(
  issuer: string,
  client: KeycloakClient | undefined,
): StatusProblem[] {
  if (!client?.problem) return []
  const { label, problem } = client
  const summary = `The client ${show(label.clientId)} cannot authenticate at ${issuer}: ${problem.message}`
  return [{ code: 'credentials_rejected', message: sentences(summary, problem.hint) }]
}

function watchProblems(issuer: string, watch: RealmWatch | undefined): StatusProblem[] {
  if (!watch) return []
  const { failure } = watch
  const cause = failure === undefined ? 'no poll has finished in time' : messageOf(failure)
  const hint = failure instanceof EventFeedError ? failure.hint : hintOf(failure)
  if (!watch.isTrusted()) {
    const message = sentences(`The events of ${issuer} cannot be trusted: ${cause}`, hint)
    return [{ code: 'watch_untrusted', message }]
  }
  const message = sentences(`The events of ${issuer} are read late: ${cause}`, hint)
  return watch.isLate(Date.now()) ? [{ code: 'watch_late', message }] : []
}

export const storeProblem = (store: 'revocation' | 'session', cause: string): StatusProblem => ({
  code: 'store_unavailable',
  message: `The ${store} store is unavailable: ${cause}`,
})
