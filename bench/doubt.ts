// What `watch` costs when much changes at once, against a real Keycloak on this machine.
import { randomUUID } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import pLimit from 'p-limit'
import { startKeycloak } from '../scripts/servers/keycloak.js'
import realmgate, { isRefusal } from '../src/index.js'
import { fillPlaceholders } from '../src/realm-file/placeholders.js'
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

export async function doubt(): Promise<void> {
  const own = process.env.TEST_KEYCLOAK_URL ? undefined : await startKeycloak({})
  const url = own?.url ?? process.env.TEST_KEYCLOAK_URL
  const name = `bench-${randomUUID()}`
  const issuer = `${url}/realms/${name}`
  const limit = pLimit(4)

  async function signIn(realm: string, client_id: string, username: string): Promise<string> {
    const body = new URLSearchParams({ grant_type: 'password', client_id, username, password: 'admin' })
    const response = await fetch(`${url}/realms/${realm}/protocol/openid-connect/token`, { method: 'POST', body })
    if (!response.ok) throw new Error(`no token for ${username}: ${await response.text()}`)
    return ((await response.json()) as { access_token: string }).access_token
  }
  let master = { atMs: -Infinity, text: Promise.resolve('') }
  async function admin(method: string, path: string, body?: object): Promise<void> {
    if (performance.now() - master.atMs > 20_000) master = { atMs: performance.now(), text: signIn('master', 'admin-cli', 'admin') }
    const headers = { authorization: `Bearer ${await master.text}`, ...(body && { 'content-type': 'application/json' }) }
    const response = await fetch(`${url}/admin/realms${path}`, { method, headers, body: JSON.stringify(body) })
    const text = await response.text()
    if (!response.ok) throw new Error(`${method} ${path}: ${response.status} ${text}`)
  }

  const demo = JSON.parse(fillPlaceholders(readFileSync('keycloak/demo-realm.json', 'utf8'), {})) as object
  const passwordPolicy = 'hashAlgorithm(pbkdf2-sha256) and hashIterations(1)'
  await admin('POST', '', { ...demo, realm: name, passwordPolicy, accessTokenLifespan: 1800 })
  const users = Array.from({ length: USERS }, (_, at) => ({
    id: randomUUID(),
    username: `person-${at}`,
    email: `person-${at}@example.com`,
    firstName: 'Demo',
    lastName: 'Person',
    enabled: true,
    realmRoles: ['ADMIN'],
    credentials: [{ type: 'password', value: 'admin' }],
  }))
  for (let at = 0; at < USERS; at += 50) await admin('POST', `/${name}/partialImport`, { users: users.slice(at, at + 50) })

  const calls = { introspections: 0, others: 0, inFlight: 0, mostInFlight: 0 }
  const app = Fastify()
  await app.register(realmgate, {
    issuer,
    audience: 'demo-api',
    introspection: { clientId: 'demo-api', clientSecret: 'demo-api-secret' },
    watch: true,
    async fetch(target, init) {
      calls[target.endsWith('/introspect') ? 'introspections' : 'others']++
      calls.mostInFlight = Math.max(calls.mostInFlight, ++calls.inFlight)
      return fetch(target, init).finally(() => calls.inFlight--)
    },
  })
  await app.get('/', () => '').ready()
  const texts = await limit.map(Array.from({ length: TOKENS_EACH }, () => users).flat(), ({ username }) =>
    signIn(name, 'demo-cli', username),
  )

  /** Keeps using the tokens while `act` changes things, until each gets another outcome than before. */
  async function measure(label: string, tokens: Watched[], act: () => Promise<unknown>): Promise<void> {
    const outcomeOf = ({ text }: Watched): Promise<string> =>
      app.realmgate.verify(text).then(
        ({ roles }) => roles.toSorted().join(),
        (error) => (isRefusal(error) ? error.code : Promise.reject(error)),
      )
    const before = await Promise.all(tokens.map(outcomeOf))
    Object.assign(calls, { introspections: 0, others: 0, mostInFlight: 0 })
    let unavailable = 0
    async function use(token: Watched, at: number): Promise<void> {
      for (await sleep((PAUSE_MS * at) / tokens.length); token.answeredAtMs === undefined; await sleep(PAUSE_MS)) {
        const cameAtMs = performance.now()
        const outcome = await outcomeOf(token)
        if (outcome === before[at]) token.staleAtMs = cameAtMs
        else if (outcome === 'issuer_unavailable') unavailable++
        else token.answeredAtMs = performance.now()
      }
    }
    await Promise.all([...tokens.map(use), act()])
    const seconds = (moment: 'staleAtMs' | 'answeredAtMs'): string => {
      const delays = tokens.map((token) => Math.max((token[moment] ?? 0) - (token.changedAtMs ?? NaN), 0) / 1000)
      return [0.5, 1].map((share) => quantile(delays, share).toFixed(1)).join(', ')
    }
    const counts = [calls.introspections, calls.others, calls.mostInFlight, unavailable].map((count) => count.toLocaleString('en'))
    console.log(`| ${[label, seconds('staleAtMs'), seconds('answeredAtMs'), ...counts].join(' | ')} |`)
  }

  console.log(`\n### Much in doubt at once: seconds after the change (median, most)\n`)
  console.log(`| | last stale admission | new answer | introspections | other calls | most in flight | 503s |\n|${' --- |'.repeat(7)}`)
  const all: Watched[] = texts.map((text) => ({ text }))
  await measure('a role is deleted under 5,000 tokens', all, async () => {
    await admin('DELETE', `/${name}/roles/USER`)
    for (const token of all) token.changedAtMs = performance.now()
  })
  const oneEach = users.map(({ id }, at): Watched & { id: string } => ({ id, text: texts[at] ?? '' }))
  await measure('1,000 users are disabled, four at a time', oneEach, () =>
    limit.map(oneEach, async (token) => {
      await admin('PUT', `/${name}/users/${token.id}`, { enabled: false })
      token.changedAtMs = performance.now()
    }),
  )

  await app.close()
  await (own ? own.stop() : admin('DELETE', `/${name}`))
}
