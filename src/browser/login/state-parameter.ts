// What a sign-in is for. It travels in `state` too, since a bookmark or a stale tab comes back without its cookie.
import { randomState } from 'openid-client'
import { isNonEmptyString, type Json } from '../../lib/json.js'
import type { AppUrls } from '../app-urls.js'

/** What a step-up challenge asks for (RFC 9470, section 4). */
const DEMANDS = ['acr_values', 'max_age']
const HINTS = ['kc_idp_hint', 'login_hint', 'ui_locales', 'kc_action']
const PROMPTS = ['login', 'create']
const MAX_HINT_LENGTH = 255

export interface LoginIntent {
  readonly returnTo: string
  /** For Keycloak's login page. */
  readonly parameters: Readonly<Record<string, string>>
  /** Whether we have started it again. That happens once, so blocked cookies cannot make a loop. */
  readonly isRepeated: boolean
}

/** Those of a query that a link may pass on to Keycloak. */
export function parametersIn(query: Json): LoginIntent['parameters'] {
  const isPassed = (name: string, value: string): boolean =>
    DEMANDS.includes(name) ||
    (HINTS.includes(name) && value.length <= MAX_HINT_LENGTH) ||
    (name === 'prompt' && PROMPTS.includes(value))
  return Object.fromEntries(
    Object.entries(query).flatMap(([name, value]) =>
      isNonEmptyString(value) && isPassed(name, value) ? [[name, value]] : [],
    ),
  )
}

/** `<random>.1<base64url of JSON>` */
export function stateFor({ returnTo, parameters, isRepeated }: LoginIntent, urls: AppUrls): string {
  const fields = {
    ...parameters,
    ...(returnTo !== urls.home && { to: returnTo }),
    ...(isRepeated && { again: true }),
  }
  return `${randomState()}.1${Buffer.from(JSON.stringify(fields)).toString('base64url')}`
}

export const randomPartOf = (state: string): string => state.split('.', 1).join()

/** Anyone can write a state, so it can ask for no more than a link to the login can. */
export function intentIn(state: unknown, urls: AppUrls): LoginIntent {
  let fields: Json = {}
  try {
    fields = {
      ...(JSON.parse(
        Buffer.from(/\.1(.*)/.exec(String(state))?.[1] ?? '', 'base64url').toString(),
      ) as Json),
    }
  } catch {
    // It says nothing.
  }
  return {
    returnTo: urls.allowedUrl(fields.to) ?? urls.home,
    parameters: parametersIn(fields),
    isRepeated: fields.again === true,
  }
}
