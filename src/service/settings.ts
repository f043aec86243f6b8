// Reads and validates the environment variables of the standalone API behind `realmgate serve`.
import * as v from 'valibot'

/**
 * An environment variable is missing or invalid. The message names the variable, and never quotes a
 * value that may contain a secret.
 */
export class SettingError extends Error {}

export type Variables = Readonly<Record<string, string | undefined>>

/**
 * Accepts an http or https URL without credentials, query, fragment, double quotes or backslashes.
 * Spaces are allowed inside the path, because a realm's name may contain them.
 */
const isHttpUrl = (value: string): boolean =>
  /^https?:\/\/[^\s/?#@"\\]+(\/([^\s?#"\\]| (?!\/*$))*)?$/.test(value) && URL.canParse(value)

type VariableSchema<T> = v.GenericSchema<string, T>

const url = (example: string): VariableSchema<string> =>
  v.pipe(
    v.string(`is required, such as ${example}`),
    v.check(isHttpUrl, `must be an http or https URL with no query, such as ${example}`),
    v.transform((value) => value.replace(/\/+$/, '')),
  )

const matching = (isValid: (value: string) => boolean, message: string): VariableSchema<string> =>
  v.pipe(v.string(), v.check(isValid, message))

const port = v.pipe(
  matching(
    (value) => /^\d+$/.test(value) && Number(value) <= 65535,
    'must be a port number from 0 to 65535',
  ),
  v.transform(Number),
)

const commaList = (missingMessage?: string): VariableSchema<string[]> =>
  v.pipe(
    v.string(missingMessage),
    v.transform((value) =>
      value
        .split(',')
        .map((item) => item.trim())
        .filter(Boolean),
    ),
    v.nonEmpty('must name at least one value'),
  )

/** Matches a quote at either end, an opening bracket, a `#` comment or an unexpanded `${`. */
const ENV_FILE_SYNTAX = /^["'`“”‘’[]|["'`“”‘’]$|\s#|^#|\$\{/

/**
 * A list of client ids. `docker run --env-file` does not strip quotes or comments. They would
 * become part of the client id, which would then match no token.
 */
const clientIds = (missingMessage?: string): VariableSchema<string[]> =>
  v.pipe(
    commaList(missingMessage),
    v.check(
      (items) => !items.some((item) => ENV_FILE_SYNTAX.test(item)),
      'must be plain client ids separated by commas, with no quotes, brackets, comment or ${…}. "docker run --env-file" does not remove them',
    ),
  )

/**
 * Returns false if the password has a reserved character that is not percent-encoded. The URL
 * parser would cut that password short, or read part of it as the host.
 */
function hasValidCredentialEncoding(value: string): boolean {
  try {
    const { username, password, search, hash } = new URL(value)
    decodeURIComponent(`${username}:${password}`)
    return !(search + hash).includes('@')
  } catch {
    return false
  }
}

const isRedisUrl = (value: string): boolean =>
  /^rediss?:\/\/[^/]+(\/\d*)?$/.test(value) && hasValidCredentialEncoding(value)

const isProxyUrl = (value: string): boolean =>
  /^https?:\/\/[^\s/?#]+\/?$/.test(value) && hasValidCredentialEncoding(value)

const origins = v.pipe(
  commaList(),
  v.transform((items) => items.map((item) => item.replace(/\/$/, ''))),
  v.everyItem(
    (item) => item === '*' || (isHttpUrl(item) && new URL(item).origin === item),
    'must be origins with no path, separated by commas, such as https://app.example.com',
  ),
)

const oneOf = <const T extends string>(values: readonly T[], message: string): VariableSchema<T> =>
  v.pipe(v.string(), v.toLowerCase(), v.picklist(values, message))

const PASSWORD_ENCODING_HINT = 'In a password, write % as %25, / as %2F, ? as %3F and # as %23'

const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'] as const

const schema = v.object({
  KEYCLOAK_ISSUER: url('http://localhost:8080/realms/demo'),
  KEYCLOAK_AUDIENCE: clientIds('is required: the client id of this API, such as demo-api'),
  KEYCLOAK_AUTHORIZED_PARTIES: v.optional(clientIds()),
  KEYCLOAK_INTERNAL_URL: v.optional(url('http://keycloak:8080/realms/demo')),
  KEYCLOAK_PROXY_URL: v.optional(
    matching(
      isProxyUrl,
      `must be an http or https URL with no path, such as http://proxy:3128. ${PASSWORD_ENCODING_HINT}`,
    ),
  ),
  KEYCLOAK_CLIENT_SECRET: v.optional(
    matching(
      (value) => !/^(["']).*\1$/s.test(value),
      'must have no quotes around it. "docker run --env-file" does not remove them',
    ),
  ),
  KEYCLOAK_CLIENT_SECRET_FILE: v.optional(v.string()),
  KEYCLOAK_CLIENT_KEY_FILE: v.optional(v.string()),
  KEYCLOAK_CLIENT_ASSERTION_FILE: v.optional(v.string()),
  KEYCLOAK_LOGOUT_CLIENTS: v.optional(clientIds()),
  KEYCLOAK_WATCH: v.optional(
    v.pipe(
      oneOf(['true', 'false'], 'must be true or false'),
      v.transform((value) => value === 'true'),
    ),
  ),
  PUBLIC_URL: v.optional(url('https://api.example.com')),
  REDIS_URL: v.optional(
    matching(
      isRedisUrl,
      `must be a Redis URL, such as redis://localhost:6379. ${PASSWORD_ENCODING_HINT}`,
    ),
  ),
  PORT: v.optional(port, '3000'),
  HOST: v.optional(
    matching((value) => /^[\w.:%-]+$/.test(value), 'must be a host name or an IP address'),
    '127.0.0.1',
  ),
  CORS_ORIGINS: v.optional(origins),
  LOG_LEVEL: v.optional(oneOf(LOG_LEVELS, `must be one of ${LOG_LEVELS.join(', ')}`), 'info'),
  METRICS_PORT: v.optional(port),
})

export type ServiceSettings = v.InferOutput<typeof schema>

export const CREDENTIAL_VARIABLES = [
  'KEYCLOAK_CLIENT_SECRET',
  'KEYCLOAK_CLIENT_SECRET_FILE',
  'KEYCLOAK_CLIENT_KEY_FILE',
  'KEYCLOAK_CLIENT_ASSERTION_FILE',
] as const

export const VARIABLE_NAMES = Object.keys(schema.entries)

/**
 * Returns the settings, or throws a `SettingError`. An empty variable counts as unset, because
 * compose files and templates often leave variables empty.
 */
export function readSettings(variables: Variables): ServiceSettings {
  const values = VARIABLE_NAMES.map((name) => [name, variables[name]?.trim() || undefined])
  const result = v.safeParse(schema, Object.fromEntries(values))
  if (!result.success) {
    const problems = result.issues.map((issue) => `${v.getDotPath(issue)} ${issue.message}`)
    throw new SettingError(problems.join('; '))
  }
  const settings = result.output
  if (settings.PORT !== 0 && settings.METRICS_PORT === settings.PORT) {
    throw new SettingError('METRICS_PORT must differ from PORT')
  }
  const credentials = CREDENTIAL_VARIABLES.filter((name) => settings[name] !== undefined)
  if (credentials.length > 1) {
    throw new SettingError(
      `${credentials.join(' and ')} are set, but a client has only one kind of credential. Unset all but one`,
    )
  }
  if (settings.KEYCLOAK_AUDIENCE.includes('account') && !settings.KEYCLOAK_AUTHORIZED_PARTIES) {
    throw new SettingError(
      'KEYCLOAK_AUDIENCE can be account only with KEYCLOAK_AUTHORIZED_PARTIES, since nearly every token of the realm has that audience',
    )
  }
  if (settings.REDIS_URL && !settings.KEYCLOAK_LOGOUT_CLIENTS && !settings.PUBLIC_URL) {
    throw new SettingError(
      'REDIS_URL is set, but nothing uses it. Set KEYCLOAK_LOGOUT_CLIENTS for logouts or PUBLIC_URL for DPoP, or unset it',
    )
  }
  if (settings.KEYCLOAK_WATCH && credentials.length === 0) {
    throw new SettingError(
      `KEYCLOAK_WATCH needs KEYCLOAK_CLIENT_SECRET, since the API's client reads the events. Or set ${CREDENTIAL_VARIABLES.slice(1).join(' or ')}`,
    )
  }
  if (
    settings.KEYCLOAK_WATCH &&
    !/\/realms\/[^/]+$/.test(settings.KEYCLOAK_INTERNAL_URL ?? settings.KEYCLOAK_ISSUER)
  ) {
    throw new SettingError(
      "KEYCLOAK_WATCH works only with Keycloak, whose realm's URL ends in /realms/<name>",
    )
  }
  return settings
}
