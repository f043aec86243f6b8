// Measures the throughput of token verification for cached, new, DPoP-bound and refused tokens.
// Each server name is a key of CONTENDERS in server.js. The "bare" servers do only the unavoidable
// work, and so give a lower bound on the cost. For example, "bare look-up" only finds an already
// verified token in a Map.
import { randomBytes } from 'node:crypto'
import { generate } from './helpers.js'
import { startIssuer, type Issuer } from './issuer.js'
import { bearerRequest, createBearerRequests, createDpopRequestBuilder } from './requests.js'
import { printRow, printTableHeader } from './table.js'
import {
  contendersFor,
  measureThroughput,
  printThroughput,
  ratiosToBaseline,
  type Contender,
} from './throughput.js'

const PEER_LIBRARIES = [
  '@fastify/jwt with get-jwks',
  'jose',
  'fastify-jwt-jwks',
  'keycloak-connect',
]
const LAST_RELEASE_SERVER = 'the released Realmgate'

/** More tokens than the default cache holds, so each token is evicted before it is sent again. */
const NEW_TOKEN_COUNT = 12_000

/**
 * The folders of other builds of the package, from the comma-separated list in BENCH_BUILDS. If it
 * is set, three scenarios compare the current build only with these builds, to measure the effect
 * of a change. In run.ts they are named `known` (cached tokens), `new` (uncached tokens) and
 * `refused`.
 */
const OTHER_BUILD_FOLDERS = process.env.BENCH_BUILDS?.split(',')

let newTokens: string[] | undefined

/**
 * Signing is slow, so the scenarios share one list. Only the first call signs tokens, so every
 * caller must pass the same `issuer`.
 */
const getNewTokens = (issuer: Issuer): string[] =>
  (newTokens ??= generate(NEW_TOKEN_COUNT, () => issuer.issueToken()))

/** Returns random strings that are about as long as a token, but are not JWTs. */
const createJunkTokens = (): string[] =>
  generate(NEW_TOKEN_COUNT, () => randomBytes(800).toString('base64url'))

export async function benchCachedTokens(issuer: Issuer): Promise<void> {
  const requests = createBearerRequests(issuer)
  const lowerBounds = ['no auth', 'bare look-up']
  const servers = OTHER_BUILD_FOLDERS
    ? ['Realmgate', ...OTHER_BUILD_FOLDERS]
    : [
        ...lowerBounds,
        'Realmgate',
        LAST_RELEASE_SERVER,
        'Realmgate, 1,000 routes and 100 rules',
        ...PEER_LIBRARIES,
      ]
  const baselines = OTHER_BUILD_FOLDERS ? ['Realmgate'] : [...lowerBounds, 'Realmgate']
  const rates = await measureThroughput(issuer, contendersFor(servers, requests))
  printThroughput('1,000 tokens in turn', rates, baselines)
}

export async function benchNewTokens(issuer: Issuer): Promise<void> {
  const requests = getNewTokens(issuer).map(bearerRequest)
  const lowerBounds = ['bare crypto.verify', 'bare signature and role']
  const servers = OTHER_BUILD_FOLDERS
    ? ['Realmgate', ...OTHER_BUILD_FOLDERS]
    : [
        ...lowerBounds,
        'Realmgate',
        LAST_RELEASE_SERVER,
        'Realmgate with cacheSize: 0',
        ...PEER_LIBRARIES,
      ]
  const baselines = OTHER_BUILD_FOLDERS ? ['Realmgate'] : [...lowerBounds, 'Realmgate']
  const rates = await measureThroughput(issuer, contendersFor(servers, requests))
  printThroughput('Every token new', rates, baselines)
}

export async function benchDpop(): Promise<void> {
  // oauth4webapi accepts only tokens in the format of RFC 9068, whose `typ` header is `at+jwt`.
  const issuer = await startIssuer('RS256', 'at+jwt')
  const buildRequest = createDpopRequestBuilder(issuer)
  const baselines = ['bare DPoP', 'Realmgate with DPoP']
  const servers = [...baselines, 'the released Realmgate with DPoP', 'oauth4webapi']
  const rates = await measureThroughput(issuer, contendersFor(servers, buildRequest))
  printThroughput('DPoP, with a new ES256 proof for each request', rates, baselines)
  issuer.close()
}

/** Shows how throughput changes while V8 optimises a newly started server. */
export async function benchWarmUp(issuer: Issuer): Promise<void> {
  const baseline = 'bare signature and role'
  const comparedServers = ['Realmgate', 'fastify-jwt-jwks']
  const roundMs = 5000
  const requests = getNewTokens(issuer).map(bearerRequest)
  const rates = await measureThroughput(
    issuer,
    contendersFor([baseline, ...comparedServers], requests),
    { repetitions: 1, warmUpMs: 0, roundCount: 8, roundMs },
  )

  const baselineRates = rates.get(baseline) ?? []
  printTableHeader(`New tokens as the servers warm up, of ${baseline}`, [
    'CPU seconds',
    ...baselineRates.map((_rate, round) => `to ${((round + 1) * roundMs) / 1000}`),
  ])
  for (const name of comparedServers) {
    const ratios = ratiosToBaseline(rates, name, baseline)
    printRow([name, ...ratios.map((ratio) => ratio.toFixed(2))])
  }
}

export async function benchRefusedTokens(issuer: Issuer): Promise<void> {
  const validTokens = getNewTokens(issuer)
  if (OTHER_BUILD_FOLDERS) {
    const requests = createJunkTokens().map(bearerRequest)
    const contenders = ['Realmgate', ...OTHER_BUILD_FOLDERS].map((server) => ({
      server,
      requests,
      expectedStatus: 401,
    }))
    printThroughput('Junk tokens', await measureThroughput(issuer, contenders), ['Realmgate'])
    return
  }

  const junkTokens = createJunkTokens()
  // This `exp` is a time in 2001.
  const expiredTokens = generate(NEW_TOKEN_COUNT, () => issuer.issueToken({ exp: 1_000_000_000 }))
  const signatureOf = (token = ''): string => token.slice(token.lastIndexOf('.'))
  // Each token gets the signature of the previous token, which is well-formed but does not match.
  const wronglySignedTokens = validTokens.map((token, index) =>
    token.replace(signatureOf(token), signatureOf(validTokens.at(index - 1))),
  )
  const loads: Omit<Contender, 'server'>[] = [
    { label: 'new and valid', requests: validTokens.map(bearerRequest) },
    { label: 'junk', requests: junkTokens.map(bearerRequest), expectedStatus: 401 },
    { label: 'expired', requests: expiredTokens.map(bearerRequest), expectedStatus: 401 },
    {
      label: 'wrongly signed',
      requests: wronglySignedTokens.map(bearerRequest),
      expectedStatus: 401,
    },
  ]
  const rates = await measureThroughput(
    issuer,
    loads.flatMap((load) => [
      { ...load, server: 'Realmgate' },
      { ...load, server: LAST_RELEASE_SERVER, label: `${load.label}, released` },
    ]),
  )
  printThroughput('Refused tokens', rates, ['new and valid', 'new and valid, released'])
}
