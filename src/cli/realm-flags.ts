import { realmNameOf, Simulation } from '../inspect/simulation.js'
import { show } from '../lib/show.js'
import { InputError } from '../lib/text-file.js'
import { loadRealm } from '../realm-file/model.js'
import type { Registration } from '../registration.js'
import { DEMO_ISSUER } from './demo.js'
import { readVariables } from './environment.js'
import { loadTarget, variablesWith } from './target.js'

export const REALM_FLAGS = { realm: { type: 'string' }, 'realm-name': { type: 'string' } } as const

export const REALM_HELP = `  --realm <export>      A realm file, or a folder from "kc.sh export --dir"
  --realm-name <name>   Which realm of the file, if the issuer does not tell`

type Flags = Parameters<typeof loadTarget>[0] & { 'realm-name'?: string }

export interface RealmTarget {
  registrations: Registration[]
  /** One for each registration that trusts the realm. */
  simulations: [Simulation, ...Simulation[]]
  /** The configured issuer, if it names another realm than the file does. */
  otherIssuer: string | undefined
}

/** The app and the realm file together. No server is contacted, so the service needs no issuer or secret here. */
export async function loadRealmTarget(path: string, flags: Flags): Promise<RealmTarget> {
  const { KEYCLOAK_ISSUER, KEYCLOAK_WATCH = '' } = variablesWith(flags)
  const hasIssuer = flags.app !== undefined || Boolean(KEYCLOAK_ISSUER)
  const secret = /true/i.test(KEYCLOAK_WATCH) ? 'not used' : undefined
  const registrations = await loadTarget(flags, {
    KEYCLOAK_ISSUER: DEMO_ISSUER,
    KEYCLOAK_CLIENT_SECRET: secret,
  })
  const issuers = hasIssuer
    ? registrations.flatMap(({ realms }) => realms.configured.map(({ options }) => options.issuer))
    : []
  const wanted = flags['realm-name']
  const model = loadRealm(
    path,
    readVariables(),
    wanted === undefined ? issuers.map(realmNameOf) : [wanted],
  )
  if (wanted !== undefined && model.name !== wanted)
    throw new InputError(`${path} holds the realm ${show(model.name)}, not ${show(wanted)}`)

  for (const anyName of [false, true]) {
    const [first, ...others] = (
      await Promise.all(registrations.map((each) => Simulation.of(model, each, anyName)))
    ).filter((each) => each !== undefined)
    if (first)
      return {
        registrations,
        simulations: [first, ...others],
        otherIssuer: anyName && hasIssuer ? first.realm.options.issuer : undefined,
      }
  }
  throw new InputError(`${path} holds the realm ${show(model.name)}, which the app does not trust`)
}
