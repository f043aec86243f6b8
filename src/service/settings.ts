import { z } from 'zod'

/** A variable is missing or bad. The message names it, and never quotes one that may hold a secret. */
export class SettingError extends Error {}

export type Variables = Readonly<Record<string, string | undefined>>

const isHttpUrl = (value: string): boolean =>
  /^https?:\/\/[^\s/?#@"\\]+(\/([^\s?#"\\]| (?!\/*$))*)?$/.test(value) && URL.canParse(value)

const url = (example: string): z.ZodType<string, string> =>
  z
    .string(`is required, such as ${example}`)
    .refine(isHttpUrl, `must be an http or https URL with no query, such as ${example}`)
    .transform((value) => value.replace(/\/+$/, ''))

const port = z
  .string()
  .refine(
    (value) => /^\d+$/.test(value) && Number(value) <= 65535,
    'must be a port number from 0 to 65535',
  )
  .transform(Number)

const commaList = (required?: string): z.ZodType<string[], string> =>
  z
    .string(required)
    .transform((value) =>
      value
        .split(',')
        .map((item) => item.trim())
        .filter(Boolean),
    )
    .refine((items) => items.length > 0, 'must name at least one value')

/** `docker run --env-file` takes a line as it is, so these would become part of a client's id, which then matches nothing. */
const clientIds = (required?: string): z.ZodType<string[], string> =>
  commaList(required).refine(
    (items) => !items.some((item) => /^["'`“”‘’[]|["'`“”‘’]$|\s#|^#|\$\{/.test(item)),
    'must be plain client ids separated by commas, with no quotes, brackets, comment or ${…}. "docker run --env-file" leaves those in',
  )

/** A password with a character that a URL reserves would be cut short, or read as the host. */
function hasWholePassword(value: string): boolean {
  try {
    const { username, password, search, hash } = new URL(value)
    decodeURIComponent(`${username}:${password}`)
    return !(search + hash).includes('@')
  } catch {
    return false
  }
}

const isRedisUrl = (value: string): boolean =>
  /^rediss?:\/\/[^/]+(\/\d*)?$/.test(value) && hasWholePassword(value)

const isProxyUrl = (value: string): boolean =>
  /^https?:\/\/[^\s/?#]+\/?$/.test(value) && hasWholePassword(value)

const origins = commaList()
  .transform((items) => items.map((item) => item.replace(/\/$/, '')))
  .refine(
    (items) =>
      items.every((item) => item === '*' || (isHttpUrl(item) && new URL(item).origin === item)),
    'must be origins with no path, separated by commas, such as https://app.example.com',
  )

const IN_A_PASSWORD = 'In a password, write % as %25, / as %2F, ? as %3F and # as %23'

const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'] as const

const schema = z.object({
  KEYCLOAK_ISSUER: url('http://localhost:8080/realms/demo'),
  KEYCLOAK_AUDIENCE: clientIds('is required: the client id of this API, such as demo-api'),
  KEYCLOAK_INTERNAL_URL: url('http://keycloak:8080/realms/demo').optional(),
  KEYCLOAK_PROXY_URL: z
    .string()
    .refine(
      isProxyUrl,
      `must be an http or https URL with no path, such as http://proxy:3128. ${IN_A_PASSWORD}`,
    )
    .optional(),
  KEYCLOAK_CLIENT_SECRET: z
    .string()
    .refine(
      (value) => !/^(["']).*\1$/s.test(value),
      'must have no quotes around it. "docker run --env-file" leaves those in',
    )
    .optional(),
  KEYCLOAK_LOGOUT_CLIENTS: clientIds().optional(),
  KEYCLOAK_WATCH: z
    .stringbool({ truthy: ['true'], falsy: ['false'], error: 'must be true or false' })
    .optional(),
  PUBLIC_URL: url('https://api.example.com').optional(),
  REDIS_URL: z
    .string()
    .refine(isRedisUrl, `must be a Redis URL, such as redis://localhost:6379. ${IN_A_PASSWORD}`)
    .optional(),
  PORT: port.default(3000),
  HOST: z
    .string()
    .regex(/^[\w.:%-]+$/, 'must be a host name or an IP address')
    .default('127.0.0.1'),
  CORS_ORIGINS: origins.optional(),
  LOG_LEVEL: z
    .string()
    .toLowerCase()
    .pipe(z.enum(LOG_LEVELS, `must be one of ${LOG_LEVELS.join(', ')}`))
    .default('info'),
  METRICS_PORT: port.optional(),
})

export type ServiceSettings = z.output<typeof schema>

export const VARIABLE_NAMES = Object.keys(schema.shape)

/** An empty variable counts as unset, as compose files and templates leave them. */
export function readSettings(variables: Variables): ServiceSettings {
  const result = schema.safeParse(
    Object.fromEntries(VARIABLE_NAMES.map((name) => [name, variables[name]?.trim() || undefined])),
  )
  if (!result.success)
    throw new SettingError(
      result.error.issues.map(({ path, message }) => `${String(path[0])} ${message}`).join('; '),
    )
  const settings = result.data
  if (settings.PORT !== 0 && settings.METRICS_PORT === settings.PORT)
    throw new SettingError('METRICS_PORT must differ from PORT')
  if (settings.KEYCLOAK_WATCH && settings.KEYCLOAK_CLIENT_SECRET === undefined)
    throw new SettingError(
      "KEYCLOAK_WATCH needs KEYCLOAK_CLIENT_SECRET, since the API's client reads the events",
    )
  if (
    settings.KEYCLOAK_WATCH &&
    !/\/realms\/[^/]+$/.test(settings.KEYCLOAK_INTERNAL_URL ?? settings.KEYCLOAK_ISSUER)
  )
    throw new SettingError(
      "KEYCLOAK_WATCH works only with Keycloak, whose realm's URL ends in /realms/<name>",
    )
  return settings
}
