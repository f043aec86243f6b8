// The realm that `realmgate dev` runs on, and the variables that point the app at it.
import { checkEventSettings } from '../../freshness/watch/event-settings.js'
import { messageOf, show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import type { Client } from '../../realm/model/clients.js'
import {
  buildModel,
  effectiveRoles,
  hasPeople,
  loadRealms,
  type RealmModel,
} from '../../realm/model/model.js'
import { roleIdOf } from '../../realm/model/roles.js'
import type { Variables } from '../../service/settings.js'
import { audiencesOf, hasLogin } from '../../testing/clients.js'
import { startIssuer, type TestIssuer } from '../../testing/issuer/index.js'
import { launchWithRealms } from '../../testing/keycloak/index.js'
import { findFreePort } from '../../testing/keycloak/process.js'
import { copyRealm } from '../../testing/realm-copy.js'
import type { TestRealm } from '../../testing/test-realm.js'
import { DEMO_PORT, DEMO_REALM_FILE } from '../cli/demo.js'
import { permissionsOf, USER_WITH_EVERYTHING, withSampleUsers } from './users.js'

export interface DevFlags {
  realm?: string
  'realm-name'?: string
  audience?: string
}

export interface DevRealm {
  /** The names of all the realms that run. The other fields are about the first. */
  readonly names: readonly string[]
  /** The file's realm, with any users who are made up. */
  readonly original: RealmModel
  /** The harmless copy that runs. A user's password is the name, unless the file has another. */
  readonly copy: RealmModel
  /** Whether the users are made up, because the file has none. */
  readonly hasSampleUsers: boolean
  /** `undefined` if no client puts an audience in its tokens. */
  readonly audience: string | undefined
  /** The clients that users sign in through. Those whose tokens have the audience come first. */
  readonly loginClients: readonly Client[]
  /** Starts a real Keycloak if it is given the password for its administrator. */
  readonly start: (appPort: number, adminPassword: string | undefined) => Promise<TestRealm>
}

/** A few users are enough to find an audience that comes only with a client role. */
const SAMPLED_USERS = 20
const VIEW_EVENTS = roleIdOf({ client: 'realm-management', name: 'view-events' })

/** These could point the app at a real Keycloak or Redis. */
export const isOverridden = (name: string): boolean =>
  (name.startsWith('KEYCLOAK_') && !['KEYCLOAK_RUNTIME', 'KEYCLOAK_PORT'].includes(name)) ||
  name === 'REDIS_URL'

export function loadDevRealm(flags: DevFlags, variables: Variables): DevRealm {
  const { realm: path = DEMO_REALM_FILE, 'realm-name': name } = flags
  // A real secret must not become the copy's through a placeholder.
  const all = loadRealms(path, { ...variables, KEYCLOAK_CLIENT_SECRET: undefined })
  const fromFile = name === undefined ? all[0] : all.find((each) => each.name === name)
  if (!fromFile) {
    throw new InputError(
      `${path} contains the realm ${all.map((each) => show(each.name)).join(' and ')}, not ${show(name)}`,
    )
  }
  const hasSampleUsers = !hasPeople(fromFile)
  const withUsers = (realm: RealmModel): RealmModel =>
    hasPeople(realm) ? realm : withSampleUsers(realm, path)
  const toCopy = (realm: RealmModel): RealmModel =>
    buildModel(
      { ...copyRealm(realm, { name: realm.name, passwordFor: String }), unknownFields: [] },
      path,
    )
  const [original, others] = [
    withUsers(fromFile),
    all.filter((each) => each !== fromFile).map(withUsers),
  ]
  const copy = toCopy(original)

  const users = [copy.newUserDefaults, ...copy.users.slice(0, SAMPLED_USERS)]
  const logins = copy.clients.filter(hasLogin).map((client) => ({
    client,
    audiences: [...new Set(users.flatMap((user) => audiencesOf(copy, client, user)))],
  }))
  const offered = logins.flatMap(({ audiences }) => audiences)
  const countOf = (audience: string): number => offered.filter((each) => each === audience).length
  const audience =
    flags.audience ??
    offered.find((each) => each === variables.KEYCLOAK_AUDIENCE) ??
    offered.toSorted((a, b) => countOf(b) - countOf(a))[0]
  const fitting = logins.filter(({ audiences }) => audiences.includes(audience ?? ''))
  return {
    names: [original, ...others].map((each) => each.name),
    original,
    copy,
    hasSampleUsers,
    audience,
    loginClients: [...new Set([...fitting, ...logins])].map(({ client }) => client),
    async start(appPort, adminPassword) {
      // Keycloak's usual port keeps a single-page app's fixed URL working. Port 0 picks any free one.
      const wanted = Number(variables.KEYCLOAK_PORT) || DEMO_PORT
      const port = wanted === appPort ? 0 : await findFreePort(wanted).catch(() => 0)
      if (adminPassword === undefined) {
        const startOn = (each: number): Promise<TestIssuer> =>
          startIssuer([copy, ...others.map(toCopy)], { port: each, hostname: 'localhost' })
        const issuer = await startOn(port).catch(() => startOn(0))
        // The test issuer runs no policies.
        if (hasSampleUsers) await issuer.setPermissions(USER_WITH_EVERYTHING, permissionsOf(copy))
        return issuer
      }
      return launchWithRealms([original, ...others], {
        port,
        adminPassword,
        usesOnlySecrets: true,
      }).catch((error: unknown) => {
        throw new InputError(messageOf(error).replace(/\s*\n\s*/g, ' '))
      })
    },
  }
}

/** Returns the service's variables for this realm. */
export function realmVariables({ copy, audience }: DevRealm, issuer: string): Variables {
  const apiClientId = audience?.split(',')[0]
  const secret = copy.json.clients?.find(({ clientId }) => clientId === apiClientId)?.secret
  const account = copy.users.find(({ serviceAccountOf }) => serviceAccountOf === apiClientId)
  const canWatch =
    secret !== undefined &&
    checkEventSettings(copy.json) === undefined &&
    account !== undefined &&
    effectiveRoles(copy, account).has(VIEW_EVENTS)
  return {
    KEYCLOAK_ISSUER: issuer,
    KEYCLOAK_INTERNAL_URL: issuer.replace('localhost', '127.0.0.1'),
    KEYCLOAK_AUDIENCE: audience,
    KEYCLOAK_CLIENT_SECRET: secret,
    KEYCLOAK_WATCH: String(canWatch),
  }
}
