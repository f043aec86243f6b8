// Loads the target, which is the app that a command inspects. With `--app`, the target is the
// user's own app. Otherwise it is the service behind `realmgate serve`, with the routes of `--routes`
// or the demo's.
import Fastify, { type FastifyInstance } from 'fastify'
import { toList } from '../../lib/list.js'
import { InputError } from '../../lib/text-file.js'
import { withEncodedPath, withoutTrailingSlash } from '../../lib/url.js'
import { attachInspector, type PluginRegistration } from '../../registration.js'
import { readSettings, type Variables } from '../../service/settings.js'
import { readCredentialFile } from './credential-file.js'
import { readVariables } from './environment.js'
import { assertOneModule, bootApp, loadRoutes, reportingFailureOf } from './user-module.js'

/** The flags that name the app and its settings. */
export const APP_FLAGS = {
  issuer: { type: 'string' },
  audience: { type: 'string' },
  'internal-url': { type: 'string' },
  app: { type: 'string' },
  routes: { type: 'string' },
} as const

export const TARGET_FLAGS = {
  ...APP_FLAGS,
  json: { type: 'boolean' },
  strict: { type: 'boolean' },
} as const

export const APP_HELP = `  --issuer <url>        Overrides KEYCLOAK_ISSUER
  --audience <id>       Overrides KEYCLOAK_AUDIENCE
  --internal-url <url>  Overrides KEYCLOAK_INTERNAL_URL
  --app <module>        Your own app instead of the service: a module, in JavaScript or TypeScript, that exports
                        a Fastify plugin or a function that builds an instance. server.ts#build names an export
  --routes <module>     Your routes in the service, as for "serve"`

export const TARGET_HELP = `${APP_HELP}
  --json                Print JSON
  --strict              Exit with 1 if check finds a warning, or explain has an unknown verdict`

export type TargetFlags = Partial<
  Record<'issuer' | 'audience' | 'internal-url' | 'app' | 'routes', string>
>

/**
 * Without `--app` or `--routes`, notes that the routes belong to the demo service. The note goes to
 * stderr so that JSON on stdout stays valid.
 */
export function noteIfDemoRoutes({ app, routes }: TargetFlags): void {
  if (app === undefined && routes === undefined) {
    console.error(
      "note: these are the routes of Realmgate's own demo service. For your app's routes, add --app <module> or --routes <module>.",
    )
  }
}

/** Reads the variables from the environment and `.env`. Flags such as `--issuer` override them. */
export function readVariablesWithFlags(flags: TargetFlags): Variables {
  const overrides = {
    KEYCLOAK_ISSUER: flags.issuer,
    KEYCLOAK_AUDIENCE: flags.audience,
    KEYCLOAK_INTERNAL_URL: flags['internal-url'],
  }
  const variables = { ...readVariables() }
  // The configured internal URL belongs to the configured issuer, so drop it if `--issuer` names a
  // different issuer.
  if (flags.issuer !== undefined && flags.issuer !== variables.KEYCLOAK_ISSUER) {
    delete variables.KEYCLOAK_INTERNAL_URL
  }
  return {
    ...variables,
    ...Object.fromEntries(Object.entries(overrides).filter(([, value]) => value !== undefined)),
  }
}

/**
 * Boots the app without listening, and returns its registrations. `fallbacks` are placeholder
 * settings. The demo service needs them to boot, but the command does not use them.
 */
export async function loadTarget(
  flags: TargetFlags,
  fallbacks: Variables = {},
): Promise<[PluginRegistration, ...PluginRegistration[]]> {
  assertOneModule(flags)
  const variables = readVariablesWithFlags(flags)
  if (flags.app !== undefined || flags.routes !== undefined) {
    // The user's code reads `process.env`. `readVariablesWithFlags` may have dropped the internal
    // URL, and `Object.assign` never removes a variable. So delete that URL before assigning.
    delete process.env.KEYCLOAK_INTERNAL_URL
    Object.assign(process.env, variables)
  }
  const registrations: PluginRegistration[] = []
  // The plugin passes each of its registrations to this callback, which is called an inspector.
  const collectRegistrations = (app: FastifyInstance): void =>
    attachInspector(app, (registration) => {
      registration.app.log.level = 'silent'
      registrations.push(registration)
    })
  if (flags.app === undefined) {
    const settings = readSettings({
      ...fallbacks,
      // An empty variable counts as unset, and must not replace a fallback.
      ...Object.fromEntries(Object.entries(variables).filter(([, value]) => value)),
    })
    const { service, MAX_HEADER_BYTES } = await import('../../service/app.js')
    const app = Fastify({ http: { maxHeaderSize: MAX_HEADER_BYTES } })
    collectRegistrations(app)
    const fileCredential = readCredentialFile(settings)
    await withStdoutOnStderr(async () => {
      const options = { settings, fileCredential, routes: await loadRoutes(flags.routes) }
      await reportingFailureOf(
        flags.routes,
        async () => void (await app.register(service, options).ready()),
      )
    })
  } else {
    const path = flags.app
    await withStdoutOnStderr(() => bootApp(path, collectRegistrations)).catch((error: unknown) => {
      throw withUnsetVariable(error, variables)
    })
    assertFlagsWereApplied(flags, registrations)
  }
  const [first, ...others] = registrations
  if (first) return [first, ...others]
  throw new InputError(
    `${flags.app} does not register this copy of fastify-realmgate. If the app has its own copy, run "npx --no realmgate" in the app's project`,
  )
}

/** Adds a hint to a boot error that is about an option which an app usually reads from a variable. */
function withUnsetVariable(error: unknown, variables: Variables): unknown {
  if (!(error instanceof InputError)) return error
  const [, cause = ''] = error.message.split(' did not start: options')
  const hint = [
    cause.includes('issuer') &&
      !variables.KEYCLOAK_ISSUER &&
      'If the app reads KEYCLOAK_ISSUER, pass --issuer',
    cause.includes('audience') &&
      !variables.KEYCLOAK_AUDIENCE &&
      'If the app reads KEYCLOAK_AUDIENCE, pass --audience',
    cause.includes('clientSecret') &&
      'Set the variable that the app reads its secret from. For a command that takes or prints a realm, any value will do',
  ].find(Boolean)
  return hint ? new InputError(`${error.message.replace(/\.$/, '')}. ${hint}`) : error
}

/**
 * Throws if the app ignored `--issuer` or `--audience`. A report about a different issuer or
 * audience than the requested one would be misleading.
 */
function assertFlagsWereApplied(
  { app, issuer, audience }: TargetFlags,
  registrations: readonly PluginRegistration[],
): void {
  const realms = registrations.flatMap(({ settings }) => settings.realms)
  const ignoredFlagError = (flag: string, variable: string): InputError =>
    new InputError(
      `${app} does not read ${variable}, so ${flag} has no effect on it. Leave the flag out`,
    )
  // An app that resolves all its realms on demand (the `tenants` option) has nothing to compare.
  if (realms.length === 0) return
  if (
    issuer !== undefined &&
    !realms.some((realm) => realm.issuer === withEncodedPath(withoutTrailingSlash(issuer)))
  ) {
    throw ignoredFlagError('--issuer', 'KEYCLOAK_ISSUER')
  }
  if (
    audience !== undefined &&
    !realms.some((realm) =>
      toList(realm.audience).some((configured) => audience.split(',').includes(String(configured))),
    )
  ) {
    throw ignoredFlagError('--audience', 'KEYCLOAK_AUDIENCE')
  }
}

/**
 * Redirects stdout to stderr while the user's code boots, so that it cannot corrupt the JSON
 * output.
 */
async function withStdoutOnStderr(boot: () => Promise<unknown>): Promise<void> {
  const originalWrite = process.stdout.write.bind(process.stdout)
  process.stdout.write = process.stderr.write.bind(process.stderr)
  try {
    await boot()
  } finally {
    process.stdout.write = originalWrite
  }
}
