export type Environment = Readonly<Record<string, string | undefined>>

/** Keycloak's `${NAME}` and `${NAME:default}`; keycloak-config-cli's `$(env:NAME)`, `$(NAME)` and `$(env:NAME:-default)`. */
const PLACEHOLDER =
  /\$\{(?:env\.)?([\w.-]+)(?::([^}"\n]*))?\}|\$\((?:env:)?([\w.-]+?)(?::-([^)"\n]*))?\)/g

/** One with no value stays: exports are full of such texts that are message keys, like `${role_admin}`. */
function fill(text: string, env: Environment, escape: (value: string) => string): string {
  return text.replace(
    PLACEHOLDER,
    (
      whole,
      ...[braced, bracedDefault, name = braced ?? '', fallback = bracedDefault]: Array<
        string | undefined
      >
    ) => {
      const value = Object.hasOwn(env, name) && name !== 'client_id' ? env[name] : undefined
      return value === undefined ? (fallback ?? whole) : escape(value)
    },
  )
}

/** In JSON text, before it is parsed, as `--import-realm` does. */
export const fillPlaceholders = (json: string, env: Environment): string =>
  fill(json, env, (value) => JSON.stringify(value).slice(1, -1))

export const fillText = (text: string, env: Environment): string => fill(text, env, String)

/** Of keycloak-config-cli's other look-ups, such as `$(file:…)`, it gives the whole. */
export const unfilledOfConfigCli = (text: string): string | undefined =>
  /\$\((?:env:)?([\w.:/-]+)/.exec(text)?.[1]

export const unfilledVariable = (text: string): string | undefined =>
  /\$\{(?:env\.)?([\w.-]+)\}/.exec(text)?.[1] ?? unfilledOfConfigCli(text)
