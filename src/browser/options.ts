import * as v from 'valibot'
import { OPEN, type SessionStore } from '../http/session-store.js'
import { isObject } from '../lib/json.js'
import {
  strictObject,
  httpUrl,
  nonEmptyArray,
  parseOrThrow,
  nonBlankString,
  scopeToken,
} from '../lib/schema.js'

export interface BrowserOptions {
  /** A confidential client with the standard flow, whose redirect URI is `<appUrl>/auth/callback`. */
  clientId: string
  clientSecret: string
  /** This app's URL as browsers see it. */
  appUrl: string
  /** Each of at least 32 characters. The first seals, and any opens. */
  cookieSecrets: readonly string[]
  /** Other origins that may write by cookie, read answers and be returned to. Default: none. */
  frontendOrigins?: readonly string[]
  /** `'none'` for a front end on another site. Default: `'lax'`. */
  sameSite?: 'lax' | 'none'
  /** Where a page navigation goes in place of a 403: a local path, or a URL on a listed origin. */
  forbiddenPage?: string
  /** Where a failed sign-in goes, with its code as `?error=`. It must be public. Default: a plain page of ours. */
  errorPage?: string
  /** Asked for at each sign-in, beside `openid`. Default: none. */
  scopes?: readonly string[]
  /** From `redisSessions`. The cookie is then a random id. Default: the cookie holds the session. */
  store?: SessionStore
}

const MIN_SECRET_LENGTH = 32

const origin = v.pipe(
  httpUrl,
  v.check(
    (url) => URL.canParse(url) && new URL(url).origin === url && !url.includes('*'),
    'must be one origin with no path, such as https://app.example.com',
  ),
)

const schema = strictObject({
  clientId: nonBlankString,
  clientSecret: nonBlankString,
  appUrl: httpUrl,
  cookieSecrets: nonEmptyArray(
    v.pipe(
      nonBlankString,
      v.minLength(MIN_SECRET_LENGTH, `must have at least ${MIN_SECRET_LENGTH} characters`),
    ),
  ),
  frontendOrigins: v.optional(v.array(origin, 'must be a list'), []),
  // With 'strict' the cookie would not come along on the way back from Keycloak.
  sameSite: v.optional(v.picklist(['lax', 'none'], "must be 'lax' or 'none'"), 'lax'),
  forbiddenPage: v.optional(nonBlankString),
  errorPage: v.optional(nonBlankString),
  scopes: v.optional(v.array(scopeToken, 'must be a list'), []),
  store: v.optional(
    v.custom<SessionStore>(
      (value) => isObject(value) && OPEN in value,
      'must come from redisSessions()',
    ),
  ),
})

export type BrowserSettings = v.InferOutput<typeof schema>

export const OPTIONS_NAME = 'realmgate/browser: options'

export const parseBrowserOptions = (options: unknown): BrowserSettings =>
  parseOrThrow(schema, options, OPTIONS_NAME)
