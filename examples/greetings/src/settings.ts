import { fileURLToPath } from 'node:url'
import { z } from 'zod'

const required = z
  .string('is required')
  .refine(
    (value) => !/^(["']).*\1$/s.test(value),
    'must have no quotes around it. "docker run --env-file" leaves those in',
  )

const schema = z.object({
  KEYCLOAK_ISSUER: required,
  KEYCLOAK_INTERNAL_URL: z.string().optional(),
  KEYCLOAK_CLIENT_SECRET: required,
  KEYCLOAK_WATCH: z.stringbool('must be true or false').default(true),
  IDENTITY_PROVIDER_ORIGINS: z
    .string()
    .transform((value) => value.split(',').map((url) => url.trim()))
    .pipe(
      z.array(z.url('must be URLs, separated by commas').transform((url) => new URL(url).origin)),
    )
    .default([]),
  COOKIE_SECRETS: required.transform((value) => value.split(',').map((secret) => secret.trim())),
  PUBLIC_URL: z.url('must be a URL').optional(),
  PORT: z.coerce.number('must be a port number').int().min(0).max(65535).default(3000),
  HOST: z.string().default('127.0.0.1'),
  REDIS_URL: z.string().optional(),
  DATABASE_URL: z.string().optional(),
  DATA_FOLDER: z.string().default(fileURLToPath(new URL('../data', import.meta.url))),
  LOG_LEVEL: z.string().default('info'),
})

export type Settings = z.output<typeof schema>

/** The path under which a proxy serves the app; empty at the root. */
export const prefixOf = ({ PUBLIC_URL }: Settings): string =>
  PUBLIC_URL === undefined ? '' : new URL(PUBLIC_URL).pathname.replace(/\/$/, '')

export function readSettings(): Settings {
  const result = schema.safeParse(
    Object.fromEntries(Object.entries(process.env).filter(([, value]) => value !== '')),
  )
  if (result.success) return result.data
  throw new Error(
    result.error.issues.map(({ path, message }) => `${String(path[0])} ${message}`).join('; '),
  )
}
