import { hash, randomUUID } from 'node:crypto'
import { CookieJar } from '../sign-in.js'
import { send } from './admin-api.js'
import type { KeycloakUser } from './users.js'

/** `jar` has the cookies of a session that exists already. */
type Login = Pick<KeycloakUser, 'username' | 'password'> & { readonly jar?: CookieJar }
type Parameters = Record<string, string>

/** A pushed request adds a redirect. */
const MAX_STEPS = 6

/**
 * Fills in Keycloak's login page, as a browser would. Resolves to the URL that Keycloak sends the
 * browser back to, which is not called. `member` starts an error's message.
 */
export async function submitLoginForm(
  member: string,
  loginUrl: URL,
  issuer: string,
  { username, password, jar = new CookieJar() }: Login,
): Promise<URL> {
  let url = loginUrl
  let form: URLSearchParams | undefined
  let page = ''
  for (let step = 0; step < MAX_STEPS; step++) {
    const response = await send(member, url, {
      method: form ? 'POST' : 'GET',
      body: form,
      headers: { cookie: jar.header },
    })
    jar.store(response.headers.getSetCookie())
    page = await response.text()
    const location = response.headers.get('location')
    const next = location ?? /<form[^>]* action="([^"]+)"/.exec(page)?.[1]?.replaceAll('&amp;', '&')
    if (next === undefined) break
    url = new URL(next, url)
    if (!url.href.startsWith(`${issuer}/`)) {
      if (location !== null) return url
      break
    }
    form = location === null ? new URLSearchParams({ username, password }) : undefined
  }
  const message =
    /(?:id="kc-error-message"|kc-feedback-text|id="input-error)[^>]*>(?:\s*<[^>]+>)*\s*([^<]+)/.exec(
      page,
    )?.[1]
  throw new Error(
    `${member}: Keycloak did not sign the user in: ${message?.trim() ?? 'its login page asks for more than a password'}`,
  )
}

/**
 * Only the code flow runs the browser flow, which has the step-up levels. Resolves to the token request's
 * form. `toQuery` completes the authorization request, or pushes it.
 */
export async function codeGrantFor(
  issuer: string,
  user: Login,
  toQuery: (request: Parameters) => Parameters | Promise<Parameters>,
): Promise<Parameters> {
  const [redirect_uri, code_verifier] = ['http://localhost/', randomUUID() + randomUUID()]
  const url = new URL(`${issuer}/protocol/openid-connect/auth`)
  const query = await toQuery({
    redirect_uri,
    response_type: 'code',
    code_challenge: hash('sha256', code_verifier, 'base64url'),
    code_challenge_method: 'S256',
  })
  url.search = new URLSearchParams(query).toString()
  const { searchParams } = await submitLoginForm('token', url, issuer, user)
  const code = searchParams.get('code')
  if (code === null) {
    throw new Error(
      `token: the login failed: ${searchParams.get('error_description') ?? searchParams.get('error')}`,
    )
  }
  return { grant_type: 'authorization_code', code, redirect_uri, code_verifier }
}
