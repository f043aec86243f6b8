// What `watch` costs when much changes at once, against a real Keycloak on this machine.
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import pLimit from 'p-limit'
import realmgate, { isRefusal } from '../src/index.js'
import { createRealRealm } from './real-realm.js'
import { quantile } from './throughput.js'

const [USERS, TOKENS_EACH] = [1000, 5]
/** How often each token is used. */
const PAUSE_MS = 250

interface Watched {
  text: string
  /** When Keycloak confirmed the change that concerns it. */
  changedAtMs?: number
  /** When the last request came that was admitted as before, and when the first new answer was given. */
  staleAtMs?: number
  answeredAtMs?: number
}

export async function recheck(): Promise<void> {
  const {
    options,
    userIds,
    tokens: texts,
    admin,
    close,
  } = await createRealRealm(USERS, TOKENS_EACH)
  const calls = { introspections: 0, others: 0, inFlight: 0, mostInFlight: 0 }
  const app = Fastify()
  await app.register(realmgate, {
    ...options,
    async fetch(target, init) {
      calls[target.endsWith('/introspect') ? 'introspections' : 'others']++
      calls.mostInFlight = Math.max(calls.mostInFlight, ++calls.inFlight)
      return fetch(target, init).finally(() => calls.inFlight--)
    },
  })
  await app.get('/', () => '').ready()

  /** Keeps using the tokens while `act` changes things, until each gets another outcome than before. */
  async function measure(
    label: string,
    tokens: Watched[],
    act: () => Promise<unknown>,
  ): Promise<void> {
    const outcomeOf = ({ text }: Watched): Promise<string> =>
      app.realmgate.verify(text).then(
        ({ roles }) => roles.toSorted().join(),
        (error) => (isRefusal(error) ? error.code : Promise.reject(error)),
      )
    const before = await Promise.all(tokens.map(outcomeOf))
    Object.assign(calls, { introspections: 0, others: 0, mostInFlight: 0 })
    let unavailable = 0
    async function use(token: Watched, at: number): Promise<void> {
      for (
        await sleep((PAUSE_MS * at) / tokens.length);
        token.answeredAtMs === undefined;
        await sleep(PAUSE_MS)
      ) {
        const cameAtMs = performance.now()
        const outcome = await outcomeOf(token)
        if (outcome === before[at]) token.staleAtMs = cameAtMs
        else if (outcome === 'issuer_unavailable') unavailable++
        else token.answeredAtMs = performance.now()
      }
    }
    await Promise.all([...tokens.map(use), act()])
    const seconds = (moment: 'staleAtMs' | 'answeredAtMs'): string => {
      const delays = tokens.map(
        (token) => Math.max((token[moment] ?? 0) - (token.changedAtMs ?? NaN), 0) / 1000,
      )
      return [0.5, 1].map((share) => quantile(delays, share).toFixed(1)).join(', ')
    }
    const counts = [calls.introspections, calls.others, calls.mostInFlight, unavailable].map(
      (count) => count.toLocaleString('en'),
    )
    console.log(
      `| ${[label, seconds('staleAtMs'), seconds('answeredAtMs'), ...counts].join(' | ')} |`,
    )
  }

  console.log(`\n### Many re-checks at once: seconds after the change (median, most)\n`)
  console.log(
    `| | last stale admission | new answer | introspections | other calls | most in flight | 503s |\n|${' --- |'.repeat(7)}`,
  )
  const all: Watched[] = texts.map((text) => ({ text }))
  await measure('a role is deleted under 5,000 tokens', all, async () => {
    await admin('DELETE', '/roles/USER')
    for (const token of all) token.changedAtMs = performance.now()
  })
  const oneEach = userIds.map((id, at): Watched & { id: string } => ({ id, text: texts[at] ?? '' }))
  await measure('1,000 users are disabled, four at a time', oneEach, () =>
    pLimit(4).map(oneEach, async (token) => {
      await admin('PUT', `/users/${token.id}`, { enabled: false })
      token.changedAtMs = performance.now()
    }),
  )

  await app.close()
  await close()
}
