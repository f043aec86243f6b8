// The test issuer's routes that a browser opens: the login and the logout.
import { randomUUID } from 'node:crypto'
import { parse as parseCookies } from 'cookie'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { LRUCache } from 'lru-cache'
import { describeRole } from '../../access/describe.js'
import { show } from '../../lib/show.js'
import { appRolesOf, describeMemberships } from '../app-roles.js'
import { isActive, isEnabled, tokenUserOf, type Account, type Session } from './directory.js'
import { isAllowedRedirect, type LoginRequest } from './logins.js'
import { invalidRequest, OAuthError } from './oauth-error.js'
import {
  MAX_LISTED_USERS,
  sendCookieCheckPage,
  sendLoginPage,
  sendLogoutPage,
  sendMessagePage,
  type ListedUser,
} from './pages.js'
import { formOf, queryOf } from './request.js'
import type { IssuerState, StateOf } from './state.js'

const MAX_BROWSER_SESSIONS = 1000

export const canUseLoginPage = (account: Account): boolean =>
  isEnabled(account) &&
  account.fileUser?.serviceAccountOf === undefined &&
  (account.fileUser !== undefined || !account.username.startsWith('service-account-'))

/** `app` has the realm's path as its prefix. */
export function pageRoutes(app: FastifyInstance, stateOf: StateOf): void {
  /** Keyed by the realm and the cookie's value. Every token shows its session's id, so the cookie cannot be that. */
  const browserSessions = new LRUCache<string, Session>({ max: MAX_BROWSER_SESSIONS })
  // Browsers share a host's cookies between its ports.
  const cookieName = (request: FastifyRequest): string =>
    `realmgate-test-issuer-${new URL(stateOf(request).url).port}`
  const keyOf = (request: FastifyRequest, cookieValue = ''): string =>
    `${stateOf(request).url} ${cookieValue}`

  function sessionOf(request: FastifyRequest): Session | undefined {
    const session = browserSessions.get(
      keyOf(request, parseCookies(request.headers.cookie ?? '')[cookieName(request)]),
    )
    return session && isActive(session) ? session : undefined
  }

  app.get('/protocol/openid-connect/auth', async (request, reply) => {
    const state = stateOf(request)
    const login = state.logins.parse(queryOf(request), true)
    const { parameters } = login
    const result =
      state.logins.findProblem(login) ??
      reusableSession(sessionOf(request), parameters) ??
      (parameters.get('prompt') === 'none'
        ? new OAuthError(400, 'login_required', 'Nobody is signed in')
        : undefined)
    if (result) return reply.redirect(state.logins.responseUrl(login, result).href)
    return showLogin(reply, state, login, state.logins.hold(login))
  })

  app.post('/login-actions/authenticate', async (request, reply) => {
    assertFromOwnPage(request)
    const state = stateOf(request)
    const { realm, directory, logins } = state
    const id = queryOf(request).get('login') ?? ''
    const login = logins.take(id)
    const problem = logins.findProblem(login)
    if (problem) throw problem
    const username = formOf(request).get('username') ?? ''
    const account =
      realm || username.trim() === '' ? directory.find(username) : directory.findOrCreate(username)
    if (!account || !canUseLoginPage(account)) {
      return showLogin(
        reply.code(400),
        state,
        login,
        id,
        `There is no enabled user ${show(username)}.`,
      )
    }
    const session = directory.signIn(account, Math.floor(Date.now() / 1000))
    const cookieValue = randomUUID()
    browserSessions.set(keyOf(request, cookieValue), session)
    return reply
      .header(
        'set-cookie',
        `${cookieName(request)}=${cookieValue}; Path=${new URL(state.url).pathname}/; HttpOnly; SameSite=Lax`,
      )
      .redirect(logins.responseUrl(login, session).href)
  })

  /** OpenID Connect RP-Initiated Logout 1.0. */
  function logOut(
    request: FastifyRequest,
    reply: FastifyReply,
    isConfirmed: boolean,
  ): FastifyReply {
    const { realm, directory, tokens } = stateOf(request)
    const query = queryOf(request)
    const hint = tokens.find(query.get('id_token_hint'), 'id')?.grant
    const clientId = hint?.clientId ?? query.get('client_id')
    const returnUri = query.get('post_logout_redirect_uri')
    const client = realm?.clients.find(({ id }) => id === clientId)
    if (returnUri !== null && !isAllowedRedirect(client?.json, returnUri)) {
      throw invalidRequest(
        `The post_logout_redirect_uri ${show(returnUri)} is not on this machine, and is no redirect URI of ${show(clientId)}`,
      )
    }
    const current = sessionOf(request)
    if (current && current !== hint?.session && !isConfirmed) {
      return sendLogoutPage(
        reply,
        `logout/logout-confirm?${query.toString()}`,
        current.account.username,
      )
    }
    for (const session of [current, hint?.session]) if (session) directory.endSession(session)
    if (returnUri === null) {
      return sendMessagePage(reply, 'You are signed out', 'You can close this page.')
    }
    const url = new URL(returnUri)
    if (query.has('state')) url.searchParams.set('state', query.get('state') ?? '')
    return reply.redirect(url.href)
  }

  app.get('/protocol/openid-connect/logout', async (request, reply) =>
    logOut(request, reply, false),
  )
  app.post('/protocol/openid-connect/logout/logout-confirm', async (request, reply) => {
    assertFromOwnPage(request)
    return logOut(request, reply, true)
  })
  app.get('/protocol/openid-connect/3p-cookies/step1.html', async (_request, reply) =>
    sendCookieCheckPage(reply),
  )
}

/** Single sign-on applies unless the client asks for a new sign-in, or for a more recent one. */
function reusableSession(
  session: Session | undefined,
  parameters: URLSearchParams,
): Session | undefined {
  const ageSeconds = Date.now() / 1000 - (session?.authTime ?? 0)
  const isRecentEnough = ageSeconds < Number(parameters.get('max_age') ?? Infinity)
  return parameters.get('prompt') !== 'login' && isRecentEnough ? session : undefined
}

/** Even another page on this machine may not send the forms. A program sends no `Origin`. */
function assertFromOwnPage({ headers: { origin, host } }: FastifyRequest): void {
  if (origin === undefined || origin === `http://${host}`) return
  throw new OAuthError(403, 'access_denied', "Only the test issuer's own page may send this form")
}

function showLogin(
  reply: FastifyReply,
  state: IssuerState,
  { clientId }: LoginRequest,
  loginId: string,
  problem?: string,
): FastifyReply {
  const { url, realm, directory } = state
  const accounts = directory.accounts
    .filter(canUseLoginPage)
    .sort((a, b) => a.username.localeCompare(b.username, 'en', { numeric: true }))
  return sendLoginPage(reply, {
    realmName: realm?.name ?? 'test',
    clientId,
    action: `${new URL(url).pathname}/login-actions/authenticate?login=${loginId}`,
    users: accounts.slice(0, MAX_LISTED_USERS).map((account) => toListedUser(state, account)),
    unlistedCount: Math.max(0, accounts.length - MAX_LISTED_USERS),
    takesAnyName: !realm,
    problem,
  })
}

function toListedUser({ realm }: IssuerState, account: Account): ListedUser {
  const user = tokenUserOf(account, account.fileUser ? account.ownRoles : account.roles)
  return {
    username: account.username,
    roles: appRolesOf(realm, user).map(describeRole),
    organizations: describeMemberships(user),
  }
}
