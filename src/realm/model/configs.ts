// The configs of providers, mappers and authenticators, in a form that can be compared and that has
// no secret.
import { createHash } from 'node:crypto'
import { withSortedKeys, type Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'

export type Config = Readonly<Record<string, string | undefined>>

/** The keys with which an authenticator's config names a user attribute. */
export const TESTED_ATTRIBUTE_KEYS = ['attribute_name', 'otpControlAttribute']

const SECRET_KEY = /secret|bindCredential|password$|keytab|private|api.?key|token$/i

/**
 * Returns a config with a text for each key. Secrets are left out, and so are the empty and false
 * values that Keycloak's console adds whenever a form is saved.
 */
export function plainConfigOf(config: Json = {}): Config {
  const entries = Object.entries(config)
    .map(
      ([key, value]) =>
        [
          key,
          toList<unknown>(value ?? [])
            .map(String)
            .join(),
        ] as const,
    )
    .filter(([key, text]) => !SECRET_KEY.test(key) && !['', 'false', '[]'].includes(text))
  return withSortedKeys(Object.fromEntries(entries)) as Config
}

/** Stands in for settings that an export must not show, so that a change to them is still found. */
export const digestOf = (value: unknown): string =>
  createHash('sha256')
    .update(JSON.stringify(value, (_key, each: unknown) => withSortedKeys(each)))
    .digest('hex')
    .slice(0, 32)
