// Substitutes environment variables for the placeholders in a realm file.
export type Environment = Readonly<Record<string, string | undefined>>

/**
 * Matches Keycloak's `${NAME}` and `${NAME:default}`, and keycloak-config-cli's `$(env:NAME)`,
 * `$(NAME)` and `$(env:NAME:-default)`.
 */
const PLACEHOLDER =
  /\$\{(?:env\.)?([\w.-]+)(?::([^}"\n]*))?\}|\$\((?:env:)?([\w.-]+?)(?::-([^)"\n]*))?\)/g

/**
 * Replaces each placeholder with its variable's value, or else with its default. If there is no
 * value and no default, the placeholder is left unchanged, because exports contain many translation
 * keys with the same syntax, such as `${role_admin}`.
 */
function fill(text: string, env: Environment, escape: (value: string) => string): string {
  return text.replace(
    PLACEHOLDER,
    (
      placeholder,
      keycloakName?: string,
      keycloakDefault?: string,
      configCliName?: string,
      configCliDefault?: string,
    ) => {
      const name = configCliName ?? keycloakName ?? ''
      const fallback = configCliDefault ?? keycloakDefault
      // `${client_id}` is not a variable: the client role mapper substitutes it in each token.
      const value = Object.hasOwn(env, name) && name !== 'client_id' ? env[name] : undefined
      return value === undefined ? (fallback ?? placeholder) : escape(value)
    },
  )
}

const escapeForJsonString = (value: string): string => JSON.stringify(value).slice(1, -1)

/** Fills the placeholders in JSON text before it is parsed, as Keycloak's `--import-realm` does. */
export const fillPlaceholders = (json: string, env: Environment): string =>
  fill(json, env, escapeForJsonString)

/** Fills the placeholders in a string that is already parsed, so values need no escaping. */
export const fillPlainText = (text: string, env: Environment): string => fill(text, env, String)

/**
 * Returns the variable of the first keycloak-config-cli placeholder in `text`. For a lookup other
 * than `env:`, such as `$(file:…)`, the result includes the prefix.
 */
export const findConfigCliVariable = (text: string): string | undefined =>
  /\$\((?:env:)?([\w.:/-]+)/.exec(text)?.[1]

/** Returns the variable of a placeholder that is still in `text`, in either syntax. */
export const findUnfilledVariable = (text: string): string | undefined =>
  /\$\{(?:env\.)?([\w.-]+)\}/.exec(text)?.[1] ?? findConfigCliVariable(text)
