import { CookieJar } from '../sign-in.js'
import { send } from './admin-api.js'
import type { KeycloakUser } from './users.js'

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
  { username, password }: KeycloakUser,
): Promise<URL> {
  const jar = new CookieJar()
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
