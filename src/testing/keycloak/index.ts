// `startKeycloak`: a harmless copy of a realm file on a real Keycloak.
import { generateKeyPairSync, randomUUID } from 'node:crypto'
import * as v from 'valibot'
import { isNonEmptyString, isObject, type Json } from '../../lib/json.js'
import { once } from '../../lib/once.js'
import { httpUrl, nonBlankString, parseOrThrow, strictObject } from '../../lib/schema.js'
import { messageOf } from '../../lib/show.js'
import { importErrors } from '../../realm/model/model-limits.js'
import { buildModel, loadRealms, type RealmModel } from '../../realm/model/model.js'
import { copyRealm } from '../realm-copy.js'
import { withSiblings, type TestRealm } from '../test-realm.js'
import { AdminApi, sendForJson, type Administrator } from './admin-api.js'
import { chooseAdminPassword, launchKeycloak, LAUNCHED_ADMIN } from './launcher.js'
import { membersOf } from './members.js'
import { Organizations } from './organizations.js'
import { Users } from './users.js'

export interface KeycloakOptions {
  /** The path of a realm file or export folder. A harmless copy of it is imported. */
  realmFile: string
  /** The version of Keycloak to start. Default: the one that Realmgate is tested with. */
  version?: string
  /**
   * The URL of a running Keycloak to use instead, such as `http://localhost:8080`. The copy then
   * gets a random name, and `close()` deletes it.
   */
  server?: string
  /** With `server`, a user of its master realm who may create realms. */
  admin?: Administrator
}

/** Settings of the copy that only a real Keycloak has. */
const SERVER_SETTINGS = {
  sslRequired: 'none',
  // Otherwise a user without an email or a name could not sign in.
  requiredActions: [],
  // With the usual hash, a sign-in takes five times as long.
  passwordPolicy: 'hashAlgorithm(pbkdf2-sha256) and hashIterations(1)',
}

const optionsSchema = v.pipe(
  strictObject({
    realmFile: v.pipe(
      v.string('is required: the path of a realm file'),
      v.nonEmpty('must not be empty'),
    ),
    version: v.optional(
      v.pipe(
        v.string('must be a string'),
        v.regex(/^\d+\.\d+\.\d+$/, 'must be a whole version, such as 26.7.3'),
      ),
    ),
    server: v.optional(httpUrl),
    admin: v.optional(strictObject({ username: nonBlankString, password: nonBlankString })),
  }),
  v.check(
    ({ server, admin }) => (server === undefined) === (admin === undefined),
    'must have both server and admin, or neither',
  ),
  v.check(
    ({ server, version }) => server === undefined || version === undefined,
    'cannot have a version for a server that is already running',
  ),
)

/**
 * Imports a copy of a realm file into a real Keycloak, which it starts in Docker or with Java unless
 * `server` is given. The result has the same members as the test issuer.
 */
export async function startKeycloak(options: KeycloakOptions): Promise<TestRealm> {
  const { realmFile, version, server, admin } = parseOrThrow(
    optionsSchema,
    options,
    'startKeycloak: options',
  )
  const originals = loadRealms(realmFile, process.env)
  if (server === undefined || admin === undefined) {
    return launchWithRealms(originals, { version, adminPassword: await chooseAdminPassword() })
  }

  // Others may reach this server, so the names of the copies and their passwords cannot be guessed.
  const [prefix, password] = [`realmgate-test-${randomUUID()}`, randomUUID()]
  const deletions: Array<() => Promise<void>> = []
  return importCopies(
    originals,
    async (original) => {
      const name = originals.length > 1 ? `${prefix}-${original.name}` : prefix
      const adminApi = new AdminApi(server, admin, name)
      await adminApi.signIn()
      deletions.push(adminApi.scheduleDeletion())
      return { server, adminApi, name, passwordFor: () => password }
    },
    async () => {
      for (const remove of deletions) await remove()
    },
  )
}

/** Starts a Keycloak on loopback, where a user's password is the name unless the file has another. */
export async function launchWithRealms(
  originals: readonly RealmModel[],
  {
    version,
    port,
    adminPassword,
    usesOnlySecrets,
  }: { version?: string; port?: number; adminPassword: string; usesOnlySecrets?: boolean },
): Promise<TestRealm> {
  const { url: server, stop } = await launchKeycloak({ version, port, adminPassword })
  return importCopies(
    originals,
    async (original) => {
      const name = original.name === 'master' ? 'master-copy' : original.name
      return {
        server,
        adminApi: new AdminApi(server, { ...LAUNCHED_ADMIN, password: adminPassword }, name),
        name,
        passwordFor: String,
        usesOnlySecrets,
      }
    },
    stop,
  )
}

interface ImportTarget {
  readonly server: string
  readonly adminApi: AdminApi
  readonly name: string
  readonly passwordFor: (username: string) => string
  /** Whether "Signed JWT" clients get a secret even if the file has their keys. */
  readonly usesOnlySecrets?: boolean
}

/** `cleanUp` runs at `close()`, or at once if an import fails. */
async function importCopies(
  originals: readonly RealmModel[],
  targetFor: (original: RealmModel) => Promise<ImportTarget>,
  cleanUp: () => Promise<unknown>,
): Promise<TestRealm> {
  const close = once(async () => void (await cleanUp()))
  const byName = new Map<string, Omit<TestRealm, 'realm' | 'close'>>()
  try {
    // Keycloak's embedded database can fail if several realms are imported at once.
    for (const original of originals) {
      byName.set(original.name, await importCopy(original, await targetFor(original)))
    }
  } catch (error) {
    await close().catch(() => undefined)
    throw error
  }
  return withSiblings(byName, close)
}

async function importCopy(
  original: RealmModel,
  { server, adminApi, name, passwordFor, usesOnlySecrets }: ImportTarget,
): Promise<Omit<TestRealm, 'realm' | 'close'>> {
  const keys = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  const labels = { alg: 'ES256', kid: randomUUID() }
  const publicKey = { ...keys.publicKey.export({ format: 'jwk' }), ...labels, use: 'sig' }
  const json = copyRealm(original, { name, passwordFor, ...(!usesOnlySecrets && { publicKey }) })
  const copy = buildModel({ ...json, unknownFields: [] }, 'the copy')
  await createRealm(adminApi, copy, { ...json, ...SERVER_SETTINGS })

  const realmUrl = `${server}/realms/${encodeURIComponent(name)}`
  const discovery = await sendForJson(
    'startKeycloak',
    `${realmUrl}/.well-known/openid-configuration`,
  )
  return membersOf({
    // A server with a fixed hostname names itself differently from how it was called.
    url: isObject(discovery) && isNonEmptyString(discovery.issuer) ? discovery.issuer : realmUrl,
    tokenUrl: `${realmUrl}/protocol/openid-connect/token`,
    original,
    copy,
    users: new Users(adminApi, copy, passwordFor),
    organizations: new Organizations(adminApi),
    privateKey: { key: keys.privateKey, ...labels },
  })
}

/** Keycloak often hides why an import failed, so the likely cause is added. */
async function createRealm(adminApi: AdminApi, copy: RealmModel, json: Json): Promise<void> {
  try {
    await adminApi.createRealm('startKeycloak: the realm file was not imported', json)
  } catch (error) {
    const [cause] = importErrors(copy).certain
    throw cause === undefined
      ? error
      : new Error(`${messageOf(error)}. The likely cause: ${cause}`, { cause: error })
  }
}
