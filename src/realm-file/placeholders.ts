export type Environment = Readonly<Record<string, string | undefined>>

const PLACEHOLDER = /\$\{(?:env\.)?([\w.-]+)(?::([^}"\n]*))?\}/g

/**
 * Fills `${NAME}` and `${NAME:default}` in JSON text, as `--import-realm` does. One with no value stays: exports are
 * full of such texts that are message keys, like `${role_admin}`.
 */
export function fillPlaceholders(json: string, env: Environment): string {
  return json.replace(PLACEHOLDER, (whole, name: string, fallback: string | undefined) => {
    const value = Object.hasOwn(env, name) && name !== 'client_id' ? env[name] : undefined
    return value === undefined ? (fallback ?? whole) : JSON.stringify(value).slice(1, -1)
  })
}

export const unfilledVariable = (text: string): string | undefined => /\$\{(?:env\.)?([\w.-]+)\}/.exec(text)?.[1]
