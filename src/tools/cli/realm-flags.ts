// The `--realm` and `--realm-name` flags, which name a realm file or a live realm.
import { existsSync } from 'node:fs'
import { flatten, rolesOf } from '../../access/requirement.js'
import { listRoutes } from '../analysis/find-route.js'
import { realmNameOf } from '../../lib/url.js'
import { isRelevantClaim, Simulation } from '../analysis/simulation.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import { BUILT_IN_CLIENTS } from '../../realm/model/built-ins.js'
import { findAmbiguousGroupPath } from '../../realm/model/model-limits.js'
import { loadRealm, type RealmModel } from '../../realm/model/model.js'
import type { PluginRegistration } from '../../registration.js'
import { CREDENTIAL_VARIABLES } from '../../service/settings.js'
import { DEMO_ISSUER } from './demo.js'
import { readVariables } from './environment.js'
import { createLiveReader, isLiveRealm, type RealmQuery } from './reader.js'
import { loadTarget, readVariablesWithFlags, type TargetFlags } from './target.js'

export const REALM_FLAGS = { realm: { type: 'string' }, 'realm-name': { type: 'string' } } as const

export const REALM_NAME_HELP = `  --realm-name <name>   Which realm of a file to use, if the issuer does not identify it`

export const REALM_HELP = `  --realm <realm>       A realm file, a folder from "kc.sh export --dir", or the issuer URL of a live realm.
                        A live realm is read as REALMGATE_READER_ID and _SECRET of REALMGATE_READER_ISSUER
${REALM_NAME_HELP}`

export interface BootedTarget {
  /** The components of each instance of the plugin in the app. */
  registrations: [PluginRegistration, ...PluginRegistration[]]
  /** Whether the issuer is the user's own, and not a placeholder. */
  hasIssuer: boolean
  /** For an app with only `tenants`, the issuer that the command was given. */
  tenantIssuer: string | undefined
  /**
   * Whether a placeholder stands in for the credential of the API's client, whose kind is unknown.
   */
  hasPlaceholderSecret: boolean
}

/** The target together with a realm. */
export interface RealmTarget extends BootedTarget {
  /** A simulation of the realm's tokens for each registration that trusts the realm. */
  simulations: [Simulation, ...Simulation[]]
  /** The configured issuer, if its realm name differs from the realm's own. */
  mismatchedIssuer: string | undefined
}

/** `issuers` help to pick a realm from a file that has several. `query` is for a live realm. */
export type RealmLoader = (issuers: readonly string[], query: RealmQuery) => Promise<RealmModel>

/** Call this before the app boots. */
export async function createRealmLoader(
  source: string,
  requestedName: string | undefined,
): Promise<RealmLoader> {
  if (/^[\w.-]+(:\d+)?\/(.+\/)?realms\/[^/.]+$/.test(source) && !existsSync(source)) {
    throw new InputError(
      `${source} does not exist. For a live realm, start the URL with https:// or http://`,
    )
  }
  const readLive = isLiveRealm(source) ? await createLiveReader(source) : undefined
  return async (issuers, query) => {
    const names = requestedName === undefined ? issuers.map(realmNameOf) : [requestedName]
    const model = readLive ? await readLive(query) : loadRealm(source, readVariables(), names)
    const sharedPath = findAmbiguousGroupPath(model)
    if (sharedPath !== undefined) {
      throw new InputError(
        `two groups of ${source} have the path ${show(sharedPath)}, so their members cannot be told apart. Remove the slash from the name of one`,
      )
    }
    if (requestedName === undefined || model.name === requestedName) return model
    throw new InputError(
      `${source} contains the realm ${show(model.name)}, not ${show(requestedName)}`,
    )
  }
}

export async function loadRealmTarget(
  source: string,
  flags: TargetFlags & { 'realm-name'?: string },
): Promise<RealmTarget> {
  const load = await createRealmLoader(source, flags['realm-name'])
  const target = await bootTarget(flags)
  const model = await load(issuersOf(target), queryFor(target))
  return simulate(target, model, source)
}

/**
 * Boots the app. It calls no server, so placeholders can stand in for the issuer and the client
 * secret. Without `--app`, the app is the service, which does not boot without those settings.
 */
export async function bootTarget(flags: TargetFlags): Promise<BootedTarget> {
  const variables = readVariablesWithFlags(flags)
  const { KEYCLOAK_ISSUER, KEYCLOAK_WATCH = '' } = variables
  if (flags.app === undefined && flags.routes === undefined && !variables.KEYCLOAK_AUDIENCE) {
    throw new InputError(
      "KEYCLOAK_AUDIENCE is required, or --audience. For your own app's routes and settings, pass --app <module>",
    )
  }
  // KEYCLOAK_WATCH turns on the polling of Keycloak's events, which requires a credential.
  const hasPlaceholderSecret =
    flags.app === undefined &&
    /true/i.test(KEYCLOAK_WATCH) &&
    !CREDENTIAL_VARIABLES.some((name) => variables[name]?.trim())
  const registrations = await loadTarget(flags, {
    KEYCLOAK_ISSUER: DEMO_ISSUER,
    KEYCLOAK_CLIENT_SECRET: hasPlaceholderSecret ? 'not used' : undefined,
  })
  return {
    registrations,
    hasIssuer: flags.app !== undefined || Boolean(KEYCLOAK_ISSUER),
    tenantIssuer: registrations.every(({ realms }) => realms.configured.length === 0)
      ? KEYCLOAK_ISSUER || undefined
      : undefined,
    hasPlaceholderSecret,
  }
}

export const issuersOf = ({ registrations, hasIssuer, tenantIssuer }: BootedTarget): string[] =>
  hasIssuer
    ? [
        ...registrations.flatMap(({ realms }) =>
          realms.configured.map(({ options }) => options.issuer),
        ),
        ...toList(tenantIssuer),
      ]
    : []

/** Says what must be read of a live realm, for the answers about this app to be complete. */
export function queryFor({ registrations }: BootedTarget): RealmQuery {
  const options = registrations.flatMap(({ realms }) =>
    realms.configured.map((realm) => realm.options),
  )
  // `rolesFrom` can read any claim, and a tenant's options are not known yet.
  const mayReadAnyClaim =
    options.some(({ rolesFrom }) => rolesFrom) ||
    registrations.some(({ settings }) => settings.tenants)
  const namedClients = [
    ...options.flatMap(({ audience }) => toList(audience)),
    ...registrations
      .flatMap(listRoutes)
      .flatMap(({ policy }) => policy.requirements.flatMap(flatten).flatMap(rolesOf))
      .flatMap((role) => (typeof role === 'string' ? [] : role.client)),
  ]
  return {
    readsUsers: true,
    needsBuiltInRoles: mayReadAnyClaim || BUILT_IN_CLIENTS.some((id) => namedClients.includes(id)),
    needsClaim: (name) => mayReadAnyClaim || isRelevantClaim(name),
  }
}

export async function simulate(
  target: BootedTarget,
  model: RealmModel,
  source: string,
): Promise<RealmTarget> {
  // First match the realm by name. If no registration trusts that name, use each registration that
  // has a single realm, and assume that the model describes that realm.
  for (const ignoreName of [false, true]) {
    const [first, ...others] = (
      await Promise.all(
        target.registrations.map((registration) =>
          Simulation.create(model, registration, ignoreName),
        ),
      )
    ).filter((simulation) => simulation !== undefined)
    if (first) {
      return {
        ...target,
        simulations: [first, ...others],
        mismatchedIssuer:
          ignoreName && target.hasIssuer ? first.trustedRealm.options.issuer : undefined,
      }
    }
  }
  throw new InputError(
    `${source} contains the realm ${show(model.name)}, which the app does not trust`,
  )
}
