import * as v from 'valibot'
import { OPEN_SESSION_STORE, type SessionStore } from '../http/session-store.js'
import { clientShape, withOneCredential, type ClientOptions } from '../keycloak/client/options.js'
import { isObject } from '../lib/json.js'
import {
  strictObject,
  httpUrl,
  nonEmptyArray,
  parseOrThrow,
  nonBlankString,
  scopeToken,
} from '../lib/schema.js'
import { isLoopback } from '../lib/url.js'

export interface BrowserOptions extends ClientOptions {
  /** A confidential client with the standard flow and the redirect URI `<appUrl>/auth/callback`. */
  clientId: string
  /** This app's URL as browsers see it. */
  appUrl: string
  /**
   * The secrets that seal cookies, each at least 32 characters long. The first secret encrypts new
   * cookies, and all of them are tried for decryption, so secrets can be rotated.
   */
  cookieSecrets: readonly string[]
  /**
   * Other origins that may send write requests with the session cookie, read responses (CORS), and
   * be the target of `?returnTo=` on `/auth/login` and `/auth/logout`. Default: none.
   */
  frontendOrigins?: readonly string[]
  /**
   * The session cookie's `SameSite` attribute. Use `'none'` for a front end on another site.
   * Default: `'lax'`.
   */
  sameSite?: 'lax' | 'none'
  /**
   * Where a page navigation is redirected instead of getting a 403: a local path, or a URL on an
   * origin in the `frontendOrigins` option.
   */
  forbiddenPage?: string
  /**
   * Where a failed sign-in is redirected, with the error code in `?error=`. The page must be
   * public. Default: the plugin's built-in error page.
   */
  errorPage?: string
  /** OAuth scopes to request at every sign-in, in addition to `openid`. Default: none. */
  scopes?: readonly string[]
  /**
   * A server-side session store from `redisSessions`. With a store, the cookie holds only a random
   * id. Default: the cookie holds the whole session.
   */
  store?: SessionStore
  /**
   * Whether a sign-out form also takes the browser through Keycloak's logout, so that identity
   * providers and front-channel clients hear of it. Default: true.
   */
  rpInitiatedLogout?: boolean
  /**
   * Whether to start each sign-in with a pushed authorization request (RFC 9126). Default: false.
   */
  pushedAuthorization?: boolean
}

const MIN_SECRET_LENGTH = 32

const origin = v.pipe(
  httpUrl,
  v.check(
    (url) => URL.canParse(url) && new URL(url).origin === url && !url.includes('*'),
    'must be one origin with no path, such as https://app.example.com',
  ),
)

const flag = v.boolean('must be true or false')

const schema = strictObject({
  ...clientShape,
  appUrl: v.pipe(
    httpUrl,
    v.check(
      (url) => !URL.canParse(url) || url.startsWith('https:') || isLoopback(url),
      'must use https, unless it is on this machine. Browsers would drop the Secure session cookie',
    ),
  ),
  cookieSecrets: nonEmptyArray(
    v.pipe(
      nonBlankString,
      v.minLength(MIN_SECRET_LENGTH, `must have at least ${MIN_SECRET_LENGTH} characters`),
    ),
  ),
  frontendOrigins: v.optional(v.array(origin, 'must be a list'), []),
  // 'strict' is not offered: the browser would omit the cookie on the redirect back from Keycloak.
  sameSite: v.optional(v.picklist(['lax', 'none'], "must be 'lax' or 'none'"), 'lax'),
  forbiddenPage: v.optional(nonBlankString),
  errorPage: v.optional(nonBlankString),
  scopes: v.optional(v.array(scopeToken, 'must be a list'), []),
  rpInitiatedLogout: v.optional(flag, true),
  pushedAuthorization: v.optional(flag, false),
  store: v.optional(
    v.custom<SessionStore>(
      (value) => isObject(value) && OPEN_SESSION_STORE in value,
      'must come from redisSessions()',
    ),
  ),
})

export type BrowserSettings = v.InferOutput<typeof schema>

/** The prefix of every error message about an invalid option. */
export const OPTIONS_NAME = 'realmgate/browser: options'

export const parseBrowserOptions = (options: unknown): BrowserSettings =>
  parseOrThrow(withOneCredential(schema), options, OPTIONS_NAME)
