// Encodes the intent of a sign-in (its return URL and login parameters) in OAuth's `state`
// parameter. A callback from a bookmark or a stale tab has no login cookie, so `state` is the only
// record of that intent.
import { randomState } from 'openid-client'
import { isNonEmptyString, type Json } from '../../lib/json.js'
import type { AppUrls } from '../app-urls.js'

/** The parameters of a step-up challenge (RFC 9470, section 4). */
const STEP_UP_PARAMETERS = ['acr_values', 'max_age']
const HINT_PARAMETERS = ['kc_idp_hint', 'login_hint', 'ui_locales', 'kc_action']
const ALLOWED_PROMPTS = ['login', 'create']
const MAX_HINT_LENGTH = 255

export interface LoginIntent {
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
    (HINT_PARAMETERS.includes(name) && value.length <= MAX_HINT_LENGTH) ||
    (name === 'prompt' && ALLOWED_PROMPTS.includes(value))
  return Object.fromEntries(
    Object.entries(query).flatMap(([name, value]) =>
      isNonEmptyString(value) && isAllowed(name, value) ? [[name, value]] : [],
    ),
  )
}

/** The format is `<random>.1<base64url of JSON>`, where `1` is the format's version. */
export function encodeState({ returnTo, parameters, isRetry }: LoginIntent, urls: AppUrls): string {
  const fields = {
    ...parameters,
    ...(returnTo !== urls.home && { to: returnTo }),
    ...(isRetry && { again: true }),
  }
  return `${randomState()}.1${Buffer.from(JSON.stringify(fields)).toString('base64url')}`
}

export const randomPartOf = (state: string): string => state.split('.', 1).join()

/** Anyone can forge a `state`, so its contents are validated like the query of `/auth/login`. */
export function decodeState(state: unknown, urls: AppUrls): LoginIntent {
  let fields: Json = {}
  try {
    fields = {
      ...(JSON.parse(
        Buffer.from(/\.1(.*)/.exec(String(state))?.[1] ?? '', 'base64url').toString(),
      ) as Json),
    }
  } catch {
    // A malformed `state` is treated as empty.
  }
  return {
    returnTo: urls.allowedUrl(fields.to) ?? urls.home,
    parameters: pickLoginParameters(fields),
    isRetry: fields.again === true,
  }
}
