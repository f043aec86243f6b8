// Plays a browser that signs in to an app with the browser plugin.
import type { InjectOptions, LightMyRequestResponse } from 'fastify'
import { show } from '../lib/show.js'

/** A Fastify instance. If the browser plugin is registered under a prefix, pass that scope. */
export interface TestedApp {
  readonly prefix: string
  inject: (options: InjectOptions) => Promise<LightMyRequestResponse>
}

/** Keeps cookies by name alone. */
export class CookieJar {
  readonly #values = new Map<string, string>()

  get header(): string {
    return [...this.#values].map(([name, value]) => `${name}=${value}`).join('; ')
  }

  store(setCookieHeaders: readonly string[]): void {
    for (const line of setCookieHeaders) {
      const [, name = '', value] = /^([^=]*)=([^;]*)/.exec(line) ?? []
      if (value && !/;\s*Max-Age=0\b/i.test(line)) this.#values.set(name, value)
      else this.#values.delete(name)
    }
  }
}

/** Signs a user in at a login URL. Resolves to the URL that the browser is sent back to. */
type Authorize = (loginUrl: URL) => Promise<URL> | URL

/** Returns the `Cookie` header of the new session. */
export async function signIn(
  app: TestedApp,
  issuer: string,
  authorize: Authorize,
): Promise<string> {
  if (typeof (app as Partial<TestedApp> | undefined)?.inject !== 'function') {
    throw new TypeError('signIn: the first argument must be a Fastify instance')
  }
  const jar = new CookieJar()
  async function visit(path: string): Promise<LightMyRequestResponse> {
    const response = await app.inject({ url: app.prefix + path, headers: { cookie: jar.header } })
    jar.store([response.headers['set-cookie'] ?? []].flat())
    return response
  }

  const login = await visit('/auth/login')
  const { location } = login.headers
  if (location === undefined) {
    throw new Error(
      `signIn: /auth/login responded with ${describe(login)}. Check that the app registers the browser plugin, and that its issuer is ${issuer}`,
    )
  }
  if (!location.startsWith(`${issuer}/`)) {
    throw new Error(
      `signIn: the app signs users in at ${show(location.split('?')[0])}. Set its issuer to ${issuer}`,
    )
  }
  const { search, searchParams } = await authorize(new URL(location))
  if (searchParams.has('error')) {
    const reason = searchParams.get('error_description') ?? searchParams.get('error')
    throw new Error(`signIn: the realm refused the app's login request: ${show(reason)}`)
  }
  const callback = await visit(`/auth/callback${search}`)
  if (!jar.header.includes('-session.')) {
    throw new Error(
      `signIn: /auth/callback responded with ${describe(callback)}, and set no session cookie. The app's log has the reason. Check the browser plugin's client secret, and that its client has an audience mapper.`,
    )
  }
  return jar.header
}

const describe = ({ statusCode, body }: LightMyRequestResponse): string =>
  `${statusCode} ${/"code":"(\w+)"/.exec(body)?.[1] ?? ''}`.trim()
