// Measures what the `watch` option costs when a change in a real Keycloak affects many tokens
// together. With that option, the plugin polls Keycloak's events. It then re-checks (introspects)
// each affected token at the token's next use.
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import pLimit from 'p-limit'
import * as currentBuild from '../src/index.js'
import { formatCount, quantile } from './helpers.js'
import { createKeycloakRealm } from './keycloak-realm.js'
import { printRow, printTableHeader } from './table.js'

const USER_COUNT = 1000
const TOKENS_PER_USER = 5
/** The pause between two uses of the same token. */
const USE_INTERVAL_MS = 250

interface TokenTimeline {
  token: string
  /** When Keycloak confirmed the change that affects this token. */
  changedAtMs?: number
  /**
   * When the last stale verification started. A stale one returns the outcome from before the
   * change.
   */
  lastStaleAtMs?: number
  /** When a verification first returned the new outcome. */
  firstFreshAtMs?: number
}

/** Formats the median and the maximum time from the change to `milestone`, in seconds. */
function formatDelays(
  timelines: TokenTimeline[],
  milestone: 'lastStaleAtMs' | 'firstFreshAtMs',
): string {
  // The delay is 0 if the milestone never happened, or came before Keycloak confirmed the change.
  const delays = timelines.map(
    (timeline) => Math.max((timeline[milestone] ?? 0) - (timeline.changedAtMs ?? NaN), 0) / 1000,
  )
  return [0.5, 1].map((fraction) => quantile(delays, fraction).toFixed(1)).join(', ')
}

/** Compares the current code with the last release. */
export async function benchRechecks(releasedBuild: typeof currentBuild): Promise<void> {
  printTableHeader('Many re-checks at once: seconds after the change (median, most)', [
    '',
    'last stale admission',
    'new result',
    'introspections',
    'other calls',
    'most in flight',
    '503s',
  ])
  await measureBuild(currentBuild, '')
  await measureBuild(releasedBuild, ', released')
}

/** Prints the rows of one build. The changes cannot be undone, so each build gets a new realm. */
async function measureBuild(
  { default: realmgate, isRefusal }: typeof currentBuild,
  labelSuffix: string,
): Promise<void> {
  const realm = await createKeycloakRealm(USER_COUNT, TOKENS_PER_USER)
  const callCounts = { introspections: 0, others: 0, inFlight: 0, maxInFlight: 0 }
  const app = Fastify()
  await app.register(realmgate, {
    ...realm.pluginOptions,
    async fetch(url, init) {
      callCounts[url.endsWith('/introspect') ? 'introspections' : 'others']++
      callCounts.inFlight++
      callCounts.maxInFlight = Math.max(callCounts.maxInFlight, callCounts.inFlight)
      return fetch(url, init).finally(() => callCounts.inFlight--)
    },
  })
  await app.get('/', () => '').ready()

  /** Returns the token's outcome: its roles if it is admitted, or else the refusal's code. */
  const verifyToken = ({ token }: TokenTimeline): Promise<string> =>
    app.realmgate.verify(token).then(
      ({ roles }) => roles.toSorted().join(),
      (error) => (isRefusal(error) ? error.code : Promise.reject(error)),
    )

  /**
   * Verifies each token repeatedly while `changeRealm` runs, until the token's outcome changes.
   * Then prints one table row.
   */
  async function measureChange(
    label: string,
    timelines: TokenTimeline[],
    changeRealm: () => Promise<unknown>,
  ): Promise<void> {
    const initialOutcomes = await Promise.all(timelines.map(verifyToken))
    Object.assign(callCounts, { introspections: 0, others: 0, maxInFlight: 0 })
    let unavailableCount = 0
    async function verifyUntilChanged(timeline: TokenTimeline, index: number): Promise<void> {
      // Spread the tokens evenly over the interval.
      await sleep((USE_INTERVAL_MS * index) / timelines.length)
      while (timeline.firstFreshAtMs === undefined) {
        const startedAtMs = performance.now()
        const outcome = await verifyToken(timeline)
        if (outcome === initialOutcomes[index]) timeline.lastStaleAtMs = startedAtMs
        else if (outcome === 'issuer_unavailable') unavailableCount++
        else timeline.firstFreshAtMs = performance.now()
        await sleep(USE_INTERVAL_MS)
      }
    }
    await Promise.all([...timelines.map(verifyUntilChanged), changeRealm()])
    printRow([
      label + labelSuffix,
      formatDelays(timelines, 'lastStaleAtMs'),
      formatDelays(timelines, 'firstFreshAtMs'),
      ...[
        callCounts.introspections,
        callCounts.others,
        callCounts.maxInFlight,
        unavailableCount,
      ].map(formatCount),
    ])
  }

  const allTokens: TokenTimeline[] = realm.tokens.map((token) => ({ token }))
  await measureChange('a role is deleted under 5,000 tokens', allTokens, async () => {
    await realm.callAdminApi('DELETE', '/roles/USER')
    for (const timeline of allTokens) timeline.changedAtMs = performance.now()
  })
  const oneTokenPerUser = realm.userIds.map(
    (userId, index): TokenTimeline & { userId: string } => ({
      userId,
      token: realm.tokens[index] ?? '',
    }),
  )
  await measureChange('1,000 users are disabled, four at a time', oneTokenPerUser, () =>
    pLimit(4).map(oneTokenPerUser, async (timeline) => {
      await realm.callAdminApi('PUT', `/users/${timeline.userId}`, { enabled: false })
      timeline.changedAtMs = performance.now()
    }),
  )

  await app.close()
  await realm.close()
}
