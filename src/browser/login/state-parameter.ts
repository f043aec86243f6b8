// Encodes the intent of a sign-in (its return URL and login parameters) in OAuth's `state`
// parameter. A callback from a bookmark or a stale tab has no login cookie, so `state` is the only
// record of that intent. After an RP-initiated logout, `state` brings back the return URL.
import { randomState } from 'openid-client'
import { isNonEmptyString, type Json } from '../../lib/json.js'
import type { AppUrls } from '../app-urls.js'

/** These request a stronger or more recent sign-in (RFC 9470, section 4). */
const STEP_UP_PARAMETERS = ['acr_values', 'max_age']
/** These choose or prefill what Keycloak's login page shows. */
const LOGIN_PAGE_PARAMETERS = ['kc_idp_hint', 'login_hint', 'ui_locales', 'kc_action']
const ALLOWED_PROMPTS = ['login', 'create']
const MAX_LOGIN_PAGE_PARAMETER_LENGTH = 255
/** Takes the place of the random part, to show that the callback follows a logout. */
const LOGOUT_MARK = 'logout'

export interface LoginIntent {
  /** The URL to redirect the browser to after the sign-in. */
  readonly returnTo: string
  /** Extra query parameters for Keycloak's login page. */
  readonly parameters: Readonly<Record<string, string>>
  /**
   * Whether the plugin has restarted this sign-in. A sign-in is retried only once, so that blocked
   * cookies cannot cause a redirect loop.
   */
  readonly isRetry: boolean
}

/** Returns the query parameters that a link to `/auth/login` may pass on to Keycloak. */
export function pickLoginParameters(query: Json): LoginIntent['parameters'] {
  const isAllowed = (name: string, value: string): boolean =>
    STEP_UP_PARAMETERS.includes(name) ||
    (LOGIN_PAGE_PARAMETERS.includes(name) && value.length <= MAX_LOGIN_PAGE_PARAMETER_LENGTH) ||
    (name === 'prompt' && ALLOWED_PROMPTS.includes(value))
  return Object.fromEntries(
    Object.entries(query).flatMap(([name, value]) =>
      isNonEmptyString(value) && isAllowed(name, value) ? [[name, value]] : [],
    ),
  )
}

/**
 * Returns a new `state` of the form `<random>.1<base64url of JSON>`, where `1` is the format's
 * version. In the JSON, `to` is the return URL and `again` is `isRetry`.
 */
export const encodeState = (intent: LoginIntent, urls: AppUrls): string =>
  `${randomState()}.${encodeIntent(intent, urls)}`

/** A logout's `state` needs no random part, because its callback only redirects within the app. */
export const encodeLogoutState = (returnTo: string, urls: AppUrls): string =>
  `${LOGOUT_MARK}.${encodeIntent({ returnTo, parameters: {}, isRetry: false }, urls)}`

export const isLogoutState = (state: unknown): boolean =>
  typeof state === 'string' && randomPartOf(state) === LOGOUT_MARK

function encodeIntent({ returnTo, parameters, isRetry }: LoginIntent, urls: AppUrls): string {
  const fields = {
    ...parameters,
    ...(returnTo !== urls.home && { to: returnTo }),
    ...(isRetry && { again: true }),
  }
  return `1${Buffer.from(JSON.stringify(fields)).toString('base64url')}`
}

export const randomPartOf = (state: string): string => state.split('.', 1).join()

/**
 * Reads the intent from a `state`. Anyone can forge a `state`, so its contents are validated like
 * the query of `/auth/login`.
 */
export function decodeState(state: unknown, urls: AppUrls): LoginIntent {
  let fields: Json = {}
  try {
    const encodedJson = /\.1(.*)/.exec(String(state))?.[1] ?? ''
    // The spread turns a JSON `null` into an empty object.
    fields = { ...(JSON.parse(Buffer.from(encodedJson, 'base64url').toString()) as Json) }
  } catch {
    // A malformed `state` is treated as empty.
  }
  return {
    returnTo: urls.allowedUrl(fields.to) ?? urls.home,
    parameters: pickLoginParameters(fields),
    isRetry: fields.again === true,
  }
}
