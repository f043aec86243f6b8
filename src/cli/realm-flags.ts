// The `--realm` and `--realm-name` flags, which the `check` and `routes` commands share. The
// "target" is the app that a command inspects.
import { realmNameOf, Simulation } from '../inspect/simulation.js'
import { show } from '../lib/show.js'
import { InputError } from '../lib/text-file.js'
import { loadRealm } from '../realm-file/model.js'
import type { PluginRegistration } from '../registration.js'
import { CREDENTIAL_VARIABLES } from '../service/settings.js'
import { DEMO_ISSUER } from './demo.js'
import { readVariables } from './environment.js'
import { loadTarget, readVariablesWithFlags } from './target.js'

export const REALM_FLAGS = { realm: { type: 'string' }, 'realm-name': { type: 'string' } } as const

export const REALM_HELP = `  --realm <export>      A realm file, or a folder from "kc.sh export --dir"
  --realm-name <name>   Which realm of the file to use, if the issuer does not identify it`

type Flags = Parameters<typeof loadTarget>[0] & { 'realm-name'?: string }

/** The target together with a realm file. */
export interface RealmTarget {
  /** The components of each instance of the plugin in the app. */
  registrations: PluginRegistration[]
  /** A simulation of the realm's tokens for each registration that trusts the realm. */
  simulations: [Simulation, ...Simulation[]]
  /** The configured issuer, if its realm name differs from the name in the file. */
  mismatchedIssuer: string | undefined
  /**
   * Whether a placeholder stands in for the credential of the API's client, whose kind is unknown.
   */
  hasPlaceholderSecret: boolean
}

/**
 * Boots the app and loads the realm file. No server is contacted, so placeholders can stand in for
 * the issuer and the client secret. Without `--app`, the app is the service (the standalone API
 * behind `realmgate serve`), which does not boot without those settings.
 */
export async function loadRealmTarget(path: string, flags: Flags): Promise<RealmTarget> {
  const variables = readVariablesWithFlags(flags)
  const { KEYCLOAK_ISSUER, KEYCLOAK_WATCH = '' } = variables
  const hasIssuer = flags.app !== undefined || Boolean(KEYCLOAK_ISSUER)
  // KEYCLOAK_WATCH turns on the polling of Keycloak's events, which requires a credential.
  const hasPlaceholderSecret =
    flags.app === undefined &&
    /true/i.test(KEYCLOAK_WATCH) &&
    !CREDENTIAL_VARIABLES.some((name) => variables[name]?.trim())
  const registrations = await loadTarget(flags, {
    KEYCLOAK_ISSUER: DEMO_ISSUER,
    KEYCLOAK_CLIENT_SECRET: hasPlaceholderSecret ? 'not used' : undefined,
  })
  // The issuers help to pick a realm from a file that has several. The placeholder issuer must not
  // affect that choice.
  const issuers = hasIssuer
    ? registrations.flatMap(({ realms }) => realms.configured.map(({ options }) => options.issuer))
    : []
  const requestedName = flags['realm-name']
  const model = loadRealm(
    path,
    readVariables(),
    requestedName === undefined ? issuers.map(realmNameOf) : [requestedName],
  )
  if (requestedName !== undefined && model.name !== requestedName) {
    throw new InputError(
      `${path} contains the realm ${show(model.name)}, not ${show(requestedName)}`,
    )
  }

  // First match the realm by name. If no registration trusts that name, use each registration that
  // has a single realm, and assume that the file describes that realm.
  for (const ignoreName of [false, true]) {
    const [first, ...others] = (
      await Promise.all(
        registrations.map((registration) => Simulation.create(model, registration, ignoreName)),
      )
    ).filter((simulation) => simulation !== undefined)
    if (first) {
      return {
        registrations,
        hasPlaceholderSecret,
        simulations: [first, ...others],
        mismatchedIssuer: ignoreName && hasIssuer ? first.trustedRealm.options.issuer : undefined,
      }
    }
  }
  throw new InputError(
    `${path} contains the realm ${show(model.name)}, which the app does not trust`,
  )
}
