// Measures how much throughput each optional feature costs, and the throughput of the service (the
// standalone API behind `realmgate serve`). Each server name is a key of CONTENDERS in server.js.
import { randomBytes, randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import { Cookies } from '../src/browser/session/cookies.js'
import { createSeal } from '../src/browser/session/seal.js'
import { generate } from './helpers.js'
import { startIssuer, type Issuer } from './issuer.js'
import type { Server } from './load-generator.js'
import {
  bearerRequest,
  createBearerRequests,
  createDpopRequestBuilder,
  requestWithHeaders,
} from './requests.js'
import { contendersFor, measureThroughput, printThroughput } from './throughput.js'

export async function benchService(issuer: Issuer): Promise<void> {
  const requests = createBearerRequests(issuer)
  const baselines = ['no auth', 'bare headers and log']
  const rates = await measureThroughput(issuer, [
    ...contendersFor([...baselines, 'the service', 'the released service'], requests),
    { server: 'the service with DPoP', requests: createDpopRequestBuilder(issuer) },
  ])
  printThroughput('The service, with its log and headers', rates, baselines)
}

/** Builds a back-channel logout request for a random session. */
function createLogoutRequest(issuer: Issuer): Buffer {
  const iat = Math.floor(Date.now() / 1000)
  const logoutToken = issuer.sign({
    iss: issuer.url,
    aud: 'demo-cli',
    typ: 'Logout',
    iat,
    exp: iat + 3600,
    jti: randomUUID(),
    sid: randomUUID(),
    events: { 'http://schemas.openid.net/event/backchannel-logout': {} },
  })
  const body = `logout_token=${logoutToken}`
  const lines = [
    'POST /auth/backchannel-logout HTTP/1.1',
    'Host: localhost',
    'Content-Type: application/x-www-form-urlencoded',
    `Content-Length: ${body.length}`,
    '',
    body,
  ]
  return Buffer.from(lines.join('\r\n'))
}

/**
 * Returns a `prepare` step that sends each request once. Use it to fill a cache of Keycloak's
 * responses: a thousand calls take several CPU seconds, which would otherwise use up the warm-up.
 */
const sendEachOnce =
  (requests: Buffer[]) =>
  (server: Server): Promise<number> => {
    let index = 0
    // Sending stops at the end of the list, where the callback returns undefined.
    return server.send(200, () => requests[index++])
  }

export async function benchRevocation(): Promise<void> {
  // The revocations come from signed logout tokens, sent to the real logout route. Signing 100,000
  // tokens with RSA would take too long.
  const issuer = await startIssuer('EdDSA')
  const requests = createBearerRequests(issuer)
  const logoutRequests = generate(100_000, () => createLogoutRequest(issuer))
  const rates = await measureThroughput(issuer, [
    { server: 'Realmgate', requests },
    {
      server: 'Realmgate with revocation',
      label: 'with 100,000 revocations',
      requests,
      prepare: sendEachOnce(logoutRequests),
    },
  ])
  printThroughput('1,000 tokens in turn, with revocation', rates, ['Realmgate'])
  issuer.close()
}

export async function benchWatch(issuer: Issuer): Promise<void> {
  // The `watch` option polls Keycloak's events. A server has not seen the events from before its
  // start, so it re-checks (introspects) each earlier token once. The "older" tokens are issued
  // before the start, and the "newer" tokens after it. The `azp` claim tells the two kinds apart
  // when introspections are counted.
  const olderRequests = createBearerRequests(issuer, { azp: 'older' })
  // A placeholder, which `issueNewerTokens` overwrites in place after each server has started.
  const newerRequests = [...olderRequests]
  async function issueNewerTokens(): Promise<void> {
    // Wait until a new token is clearly more recent than the server's first poll.
    await sleep(3000)
    for (const index of newerRequests.keys()) {
      newerRequests[index] = bearerRequest(issuer.issueToken({ azp: 'newer' }))
    }
  }
  const rates = await measureThroughput(issuer, [
    { server: 'Realmgate in an app that fetches', label: 'off', requests: olderRequests },
    {
      server: 'watch in an app that fetches',
      label: 'on',
      requests: newerRequests,
      prepare: issueNewerTokens,
    },
    {
      server: 'watch in an app that fetches',
      label: 'on, each token re-checked once',
      requests: olderRequests,
      prepare: sendEachOnce(olderRequests),
    },
    { server: 'Realmgate', label: 'off, no other calls', requests: olderRequests },
    {
      server: 'Realmgate with watch',
      label: 'on, no other calls',
      requests: newerRequests,
      prepare: issueNewerTokens,
    },
  ])
  printThroughput('1,000 tokens in turn, with watch', rates, ['off', 'off, no other calls'])
  const countIntrospections = (clientId: string): number =>
    issuer.introspectedClaims.filter(({ azp }) => azp === clientId).length
  console.log(
    `\nIntrospections, over all sets of processes: ${countIntrospections('newer')} with watch, and ${countIntrospections('older')} of tokens that needed a re-check.`,
  )
}

export async function benchPermissions(issuer: Issuer): Promise<void> {
  // Each user has the role ADMIN in the organization whose alias is 'admin'.
  const organization = { admin: { realm_access: { roles: ['ADMIN'] } } }
  const requests = createBearerRequests(issuer, { organization })
  const rates = await measureThroughput(issuer, [
    { server: 'Realmgate in an app that fetches', label: 'a role', requests },
    {
      server: 'the released Realmgate in an app that fetches',
      label: 'a role, released',
      requests,
    },
    { server: 'a permission', requests, prepare: sendEachOnce(requests) },
    { server: 'a permission, released', requests, prepare: sendEachOnce(requests) },
    ...contendersFor(['an organization', 'an organization, released'], requests),
  ])
  printThroughput('1,000 tokens in turn, with permissions', rates, ['a role', 'a role, released'])
}

export async function benchCookies(issuer: Issuer): Promise<void> {
  const browserOptions = {
    clientId: 'web',
    clientSecret: 'secret',
    appUrl: 'https://app.example',
    cookieSecrets: ['s'.repeat(32)],
  }
  // server.js registers the browser plugin with the same options, so it can decrypt the cookies.
  process.env.BENCH_BROWSER_OPTIONS = JSON.stringify(browserOptions)
  const cookieWriter = new Cookies(
    { ...browserOptions, frontendOrigins: [], scopes: [], sameSite: 'lax' },
    issuer.url,
  )
  // Encrypts a session for its cookie, with the same context values as the browser plugin.
  const sealer = createSeal(browserOptions.cookieSecrets, [
    'session',
    issuer.url,
    browserOptions.clientId,
  ])
  const expiresAt = Date.now() / 1000 + 3000
  // Writing a session cookie needs a Fastify reply, so a small app stands in for the login.
  const loginApp = Fastify().get('/', async (_request, reply) => {
    const session = {
      accessToken: issuer.issueToken(),
      // Random bytes of about the size of a real refresh token. The benchmark never refreshes.
      refreshToken: randomBytes(490).toString('base64url'),
      renewAt: expiresAt,
      expiresAt,
    }
    cookieWriter.writeSession(reply, await sealer.seal(session), expiresAt)
  })
  const loginResponses = await Promise.all(generate(1000, () => loginApp.inject('/')))
  const cookieRequests = loginResponses.map(({ cookies: [cookie] }) =>
    requestWithHeaders(`Cookie: ${cookie?.name}=${cookie?.value}`),
  )
  const bearerRequests = createBearerRequests(issuer)
  const server = 'Realmgate with the browser plugin'
  const rates = await measureThroughput(issuer, [
    { server: 'Realmgate', label: 'bearer, without the browser plugin', requests: bearerRequests },
    { server, label: 'bearer', requests: bearerRequests },
    { server, label: 'cookie', requests: cookieRequests },
    { server: `the released ${server}`, label: 'cookie, released', requests: cookieRequests },
  ])
  printThroughput('1,000 sessions in turn', rates, ['bearer', 'bearer, without the browser plugin'])
}
