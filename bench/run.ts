// npm run bench [-- known new dpop warming service start refused revocation watch recheck busy permissions cookie realm boot memory]
import { randomBytes, randomUUID } from 'node:crypto'
import { cpus } from 'node:os'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import { buildRelease, LAST_RELEASE } from '../scripts/released.js'
import { Cookies } from '../src/browser/session/cookies.js'
import { createSeal } from '../src/browser/session/seal.js'
import { busy } from './busy.js'
import { coldStart } from './cold-start.js'
import { recheck } from './recheck.js'
import { largeRealm } from './large-realm.js'
import {
  isPinned,
  requestWith,
  requestWithHeaders,
  startServer,
  useCores,
  type Server,
} from './load.js'
import { quantile, race, report, type Entry } from './throughput.js'
import { dpopClient, startIssuer, type Issuer } from './tokens.js'

const PEERS = ['@fastify/jwt with get-jwks', 'jose', 'fastify-jwt-jwks', 'keycloak-connect']
/** More than the default cache holds, so that in turn each is new again. */
const NEW_TOKENS = 12_000

const RELEASED = 'the released Realmgate'
/** Folders of other builds of the package, to run beside this one: to learn what a change is worth. */
const BUILDS = process.env.BENCH_BUILDS?.split(',')

process.env.BENCH_RELEASED = await buildRelease(LAST_RELEASE)
const issuer = await startIssuer('RS256')
const many = <T>(count: number, make: (index: number) => T): T[] =>
  Array.from({ length: count }, (_, index) => make(index))
const entries = (servers: string[], requests: Buffer[]): Entry[] =>
  servers.map((server) => ({ server, requests }))

let signed: string[] | undefined
const newTokens = (): string[] => (signed ??= many(NEW_TOKENS, () => issuer.token()))

/** Returns a function that builds a request with a new proof, for each of 100 clients in rotation. */
function dpopRequests(issuer: Issuer): () => Buffer {
  const clients = many(100, () => {
    const { cnf, proof } = dpopClient()
    return { proof, token: issuer.token({ typ: 'DPoP', client_id: 'demo-cli', cnf }) }
  })
  let sent = 0
  return () => {
    const { proof, token } = clients[sent++ % clients.length] as (typeof clients)[number]
    const url = 'https://api.example/admin/something'
    return requestWithHeaders(`Authorization: DPoP ${token}`, `DPoP: ${proof(url, token)}`)
  }
}

const SCENARIOS: Record<string, () => Promise<void>> = {
  async known() {
    const requests = many(1000, () => requestWith(issuer.token()))
    const servers = [
      'no auth',
      'bare look-up',
      'Realmgate',
      RELEASED,
      'Realmgate, 1,000 routes and 100 rules',
      ...PEERS,
    ]
    if (BUILDS)
      return report(
        '1,000 tokens in turn',
        await race(issuer, entries(['Realmgate', ...BUILDS], requests)),
        ['Realmgate'],
      )
    report('1,000 tokens in turn', await race(issuer, entries(servers, requests)), [
      'no auth',
      'bare look-up',
      'Realmgate',
    ])
  },

  async new() {
    const bare = ['bare crypto.verify', 'bare signature and role']
    const servers = BUILDS
      ? ['Realmgate', ...BUILDS]
      : [...bare, 'Realmgate', RELEASED, 'Realmgate with cacheSize: 0', ...PEERS]
    report('Every token new', await race(issuer, entries(servers, newTokens().map(requestWith))), [
      ...(BUILDS ? [] : bare),
      'Realmgate',
    ])
  },

  async dpop() {
    // oauth4webapi accepts only tokens in the format of RFC 9068.
    const issuer = await startIssuer('RS256', 'at+jwt')
    const requests = dpopRequests(issuer)
    const bare = 'bare DPoP'
    const servers = [
      bare,
      'Realmgate with DPoP',
      'the released Realmgate with DPoP',
      'oauth4webapi',
    ]
    const rounds = await race(
      issuer,
      servers.map((server) => ({ server, requests })),
    )
    report('DPoP, with a new ES256 proof for each request', rounds, [bare, 'Realmgate with DPoP'])
    issuer.close()
  },

  async warming() {
    const [base, roundMs] = ['bare signature and role', 5000]
    const servers = [base, 'Realmgate', 'fastify-jwt-jwks']
    const rounds = await race(issuer, entries(servers, newTokens().map(requestWith)), {
      generations: 1,
      warmUpMs: 0,
      roundCount: 8,
      roundMs,
    })
    const bare = rounds.get(base) ?? []
    const row = (cells: string[]): void => console.log(`| ${cells.join(' | ')} |`)
    console.log(`\n### New tokens as the servers warm up, of ${base}\n`)
    row(['CPU seconds', ...bare.map((_rate, round) => `to ${((round + 1) * roundMs) / 1000}`)])
    row(Array<string>(bare.length + 1).fill('---'))
    for (const name of servers.slice(1))
      row([
        name,
        ...bare.map((rate, round) => ((rounds.get(name)?.[round] ?? NaN) / rate).toFixed(2)),
      ])
  },

  async service() {
    const requests = many(1000, () => requestWith(issuer.token()))
    const rounds = await race(issuer, [
      ...entries(
        ['no auth', 'bare headers and log', 'the service', 'the released service'],
        requests,
      ),
      { server: 'the service with DPoP', requests: dpopRequests(issuer) },
    ])
    report('The service, with its log and headers', rounds, ['no auth', 'bare headers and log'])
  },

  start: () => coldStart(issuer),

  async refused() {
    const tokens = newTokens()
    const signatureOf = (token = ''): string => token.slice(token.lastIndexOf('.'))
    const refused = (label: string, texts: string[]): Entry => ({
      server: 'Realmgate',
      label,
      requests: texts.map(requestWith),
      status: 401,
    })
    if (BUILDS) {
      const requests = many(NEW_TOKENS, () => requestWith(randomBytes(800).toString('base64url')))
      const junk = entries(['Realmgate', ...BUILDS], requests).map((entry) => ({
        ...entry,
        status: 401,
      }))
      return report('Junk tokens', await race(issuer, junk), ['Realmgate'])
    }
    const rounds = await race(issuer, [
      { server: 'Realmgate', label: 'new and valid', requests: tokens.map(requestWith) },
      refused(
        'junk',
        many(NEW_TOKENS, () => randomBytes(800).toString('base64url')),
      ),
      refused(
        'expired',
        many(NEW_TOKENS, () => issuer.token({ exp: 1_000_000_000 })),
      ),
      refused(
        'wrongly signed',
        tokens.map((token, at) =>
          token.replace(signatureOf(token), signatureOf(tokens.at(at - 1))),
        ),
      ),
    ])
    report('Refused tokens', rounds, ['new and valid'])
  },

  async revocation() {
    // Real logout tokens through the real route. RSA could not sign so many in time.
    const issuer = await startIssuer('EdDSA')
    const requests = many(1000, () => requestWith(issuer.token()))
    const logouts = many(100_000, () => {
      const iat = Math.floor(Date.now() / 1000)
      const events = { 'http://schemas.openid.net/event/backchannel-logout': {} }
      const body = `logout_token=${issuer.sign({ iss: issuer.url, aud: 'demo-cli', typ: 'Logout', iat, exp: iat + 3600, jti: randomUUID(), sid: randomUUID(), events })}`
      return Buffer.from(
        `POST /auth/backchannel-logout HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/x-www-form-urlencoded\r\nContent-Length: ${body.length}\r\n\r\n${body}`,
      )
    })
    const prepare = (server: Server): Promise<number> => {
      let at = 0
      return server.send(200, () => logouts[at++])
    }
    const rounds = await race(issuer, [
      { server: 'Realmgate', requests },
      { server: 'Realmgate with revocation', label: 'with 100,000 revocations', requests, prepare },
    ])
    report('1,000 tokens in turn, with revocation', rounds, ['Realmgate'])
    issuer.close()
  },

  async watch() {
    const older = many(1000, () => requestWith(issuer.token({ azp: 'older' })))
    const newer = [...older]
    // A token from before a server's start is in doubt.
    async function prepare(): Promise<void> {
      await sleep(3000)
      for (const at of newer.keys()) newer[at] = requestWith(issuer.token({ azp: 'newer' }))
    }
    const rounds = await race(issuer, [
      { server: 'Realmgate in an app that fetches', label: 'off', requests: older },
      { server: 'watch in an app that fetches', label: 'on', requests: newer, prepare },
      {
        server: 'watch in an app that fetches',
        label: 'on, each token re-checked once',
        requests: older,
      },
      { server: 'Realmgate', label: 'off, no other calls', requests: older },
      { server: 'Realmgate with watch', label: 'on, no other calls', requests: newer, prepare },
    ])
    report('1,000 tokens in turn, with watch', rounds, ['off', 'off, no other calls'])
    const count = (client: string): number =>
      issuer.asked.filter(({ azp }) => azp === client).length
    console.log(
      `\nIntrospections, over all sets of processes: ${count('newer')} with watch, and ${count('older')} of tokens that needed a re-check.`,
    )
  },

  async recheck() {
    useCores('0,1')
    await recheck()
    useCores('1')
  },

  async busy() {
    useCores('0,1')
    await busy(process.env.BENCH_RELEASED ?? '')
    useCores('1')
  },

  async permissions() {
    const organization = { admin: { realm_access: { roles: ['ADMIN'] } } }
    const requests = many(1000, () => requestWith(issuer.token({ organization })))
    const rounds = await race(issuer, [
      { server: 'Realmgate in an app that fetches', label: 'a role', requests },
      ...entries(['a permission', 'an organization'], requests),
    ])
    report('1,000 tokens in turn, with permissions', rounds, ['a role'])
  },

  async cookie() {
    const options = {
      clientId: 'web',
      clientSecret: 'secret',
      appUrl: 'https://app.example',
      cookieSecrets: ['s'.repeat(32)],
    }
    process.env.BENCH_BROWSER = JSON.stringify(options)
    const cookies = new Cookies(
      { ...options, frontendOrigins: [], scopes: [], sameSite: 'lax' },
      issuer.url,
    )
    const seal = createSeal(options.cookieSecrets, ['session', issuer.url, options.clientId])
    const expiresAt = Date.now() / 1000 + 3000
    const writer = Fastify().get('/', async (_request, reply) => {
      const session = {
        accessToken: issuer.token(),
        refreshToken: randomBytes(490).toString('base64url'),
        renewAt: expiresAt,
        expiresAt,
      }
      cookies.writeSession(reply, await seal.seal(session), expiresAt)
    })
    const written = await Promise.all(many(1000, () => writer.inject('/')))
    const byCookie = written.map(({ cookies: [first] }) =>
      requestWithHeaders(`Cookie: ${first?.name}=${first?.value}`),
    )
    const byBearer = many(1000, () => requestWith(issuer.token()))
    const server = 'Realmgate with the browser plugin'
    const rounds = await race(issuer, [
      { server: 'Realmgate', label: 'bearer, without the browser plugin', requests: byBearer },
      { server, label: 'bearer', requests: byBearer },
      { server, label: 'cookie', requests: byCookie },
    ])
    report('1,000 sessions in turn', rounds, ['bearer', 'bearer, without the browser plugin'])
  },

  realm: largeRealm,

  async boot() {
    console.log(
      '\n### Boot, with 100 rules\n\n| routes | ms | of 1,000 routes |\n| --- | --- | --- |',
    )
    const times = new Map<string, number[]>(
      ['1,000', '2,000', '4,000'].map((routes) => [routes, []]),
    )
    for (let round = 0; round < 3; round++) {
      for (const [routes, found] of times) {
        const server = await startServer(`Realmgate, ${routes} routes and 100 rules`, issuer)
        found.push(server.bootMs)
        await server.stop()
      }
    }
    const median = (routes: string): number => quantile(times.get(routes) ?? [], 0.5)
    for (const routes of times.keys())
      console.log(
        `| ${routes} | ${Math.round(median(routes))} | ${(median(routes) / median('1,000')).toFixed(1)} |`,
      )
  },

  async memory() {
    console.log(
      '\n### Memory above the start\n\n| distinct tokens | live after collection | resident |\n| --- | --- | --- |',
    )
    const fast = await startIssuer('EdDSA')
    const manyRoles = (): object => ({
      realm_access: { roles: ['ADMIN', ...many(580, () => randomUUID())] },
    })
    for (const [first, claims] of [
      [20_000, () => ({})],
      [1000, manyRoles],
    ] as const) {
      const server: Server = await startServer('Realmgate', fast)
      // The start is a server under load, whose young generation has grown to its working size.
      const warm = requestWith(fast.token())
      let left = 50_000
      await server.send(200, () => (left-- > 0 ? warm : undefined))
      const start = await server.ask('memory')
      let sent = 0
      for (const total of [first, first * 10]) {
        await server.send(200, () =>
          sent < total ? (sent++, requestWith(fast.token(claims()))) : undefined,
        )
        const { liveBytes, rss } = await server.ask('memory')
        const megabytes = (bytes: number): string => `${Math.round(bytes / 1e6)} MB`
        const size = (fast.token(claims()).length / 1024).toFixed(1)
        console.log(
          `| ${total.toLocaleString('en')} of ${size} KiB | ${megabytes(liveBytes - start.liveBytes)} | ${megabytes(rss - start.rss)} |`,
        )
      }
      await server.stop()
    }
    fast.close()
  },
}

const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(SCENARIOS)
const unknown = chosen.find((name) => !Object.hasOwn(SCENARIOS, name))
if (unknown)
  throw new Error(
    `There is no scenario "${unknown}". They are: ${Object.keys(SCENARIOS).join(', ')}`,
  )

console.log(
  `Node ${process.version}, ${cpus().length} × ${cpus()[0]?.model}, ${isPinned ? 'server and load on a core each' : 'NOT pinned to cores (no taskset)'}, tokens of ${issuer.token().length} bytes`,
)
for (const name of chosen) await SCENARIOS[name]?.()
issuer.close()
