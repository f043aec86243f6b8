import type { CallerFacts } from '../../access/decide.js'
import { certificateRequired, acceptsClientCertificates } from '../../http/certificates.js'
import { KeySet } from '../../keycloak/keys/key-set.js'
import { parseTenantOptions } from '../../keycloak/options.js'
import { createRealm, type Realm } from '../../keycloak/realms/realm.js'
import { getOrCreate } from '../../lib/memoize.js'
import { once } from '../../lib/once.js'
import { claimPathOf } from '../../realm/model/claim-values.js'
import { mappersOf, type Client } from '../../realm/model/clients.js'
import type { MapperJson } from '../../realm/model/representation.js'
import {
  hasOrganizationMapper,
  mappedClaims,
  type Issuance,
} from '../../realm/model/token-simulation.js'
import type { RealmModel } from '../../realm/model/model.js'
import { unmodelledMappersOf } from '../../realm/model/model-limits.js'
import { realmNameOf } from '../../lib/url.js'
import { Refusal, resultOrRefusal } from '../../refusal.js'
import type { PluginRegistration } from '../../registration.js'
import { checkInputFor, CLAIM_CHECKS, refusalFromCheck } from '../../token/claim-checks.js'
import { principalFrom } from '../../token/principal-from-claims.js'
import { checkAlgorithm } from '../../token/signature.js'

export interface SimulatedToken {
  /** The refusals, keyed by the name of the failed token check. Empty if the token is accepted. */
  readonly failures: ReadonlyMap<string, Refusal>
  /** What an access decision reads from the token. Undefined if no principal could be built. */
  readonly facts: CallerFacts | undefined
}

/** The claims that a token check or an access decision reads. */
const RELEVANT_CLAIMS = [
  'sub',
  'aud',
  'azp',
  'realm_access',
  'resource_access',
  'groups',
  'organization',
  'cnf',
  'nbf',
  'acr',
  'auth_time',
]

export const isRelevantClaim = (claimName: string): boolean =>
  RELEVANT_CLAIMS.includes(claimPathOf(claimName)[0] ?? '')

export const needsCertificate = ({ json }: Client): boolean =>
  json.attributes?.['tls.client.certificate.bound.access.tokens'] === 'true'

/** The scopes to request for the broadest token: all optional scopes and all organizations. */
const broadestScopes = ({ defaultScopes, optionalScopes }: Client): string[] => [
  ...optionalScopes.map(({ name }) => name),
  ...[...defaultScopes, ...optionalScopes]
    .filter(hasOrganizationMapper)
    .map(({ name }) => `${name}:*`),
]

/** A realm that is not configured may be a tenant, which `tenants.resolve` trusts on demand. */
export async function findTrustedRealm(
  { realms, settings, app }: PluginRegistration,
  name: string,
): Promise<Realm | undefined> {
  const configured = realms.configured.find(({ options }) => realmNameOf(options.issuer) === name)
  const tenant = configured ? undefined : await settings.tenants?.resolve(name)
  if (!tenant) return configured
  const issuer = `${settings.tenants?.baseUrl}/realms/${encodeURIComponent(name)}`
  // The tools never fetch its signing keys, so the callback for fetches does nothing.
  const keys = new KeySet(
    { issuers: [issuer], internalUrl: issuer },
    settings,
    app.log,
    () => undefined,
  )
  return createRealm({ ...parseTenantOptions(tenant, name), issuer }, keys, {
    settings,
    log: app.log,
  })
}

/**
 * Simulates the tokens that Keycloak would issue from a realm file, and runs them through the
 * server's own token checks and access decisions.
 */
export class Simulation {
  /** The contents of the realm file. */
  readonly realmModel: RealmModel
  /**
   * The same realm as the plugin sees it, with the options under which the API trusts its tokens.
   */
  readonly trustedRealm: Realm
  /** The components of the plugin, as the inspected app registered it. */
  readonly registration: PluginRegistration
  readonly #beyondModel = new Map<Client, boolean>()

  private constructor(
    realmModel: RealmModel,
    trustedRealm: Realm,
    registration: PluginRegistration,
  ) {
    this.realmModel = realmModel
    this.trustedRealm = trustedRealm
    this.registration = registration
  }

  /**
   * Returns `undefined` if the registration does not trust the file's realm. With `ignoreName`, a
   * registration that has a single realm is assumed to trust the file's realm, even if the two
   * realm names differ.
   */
  static async create(
    realmModel: RealmModel,
    registration: PluginRegistration,
    ignoreName: boolean,
  ): Promise<Simulation | undefined> {
    const { realms } = registration
    let trustedRealm = await findTrustedRealm(registration, realmModel.name)
    if (ignoreName && !realms.hasMultipleRealms) trustedRealm ??= realms.configured[0]
    return trustedRealm && new Simulation(realmModel, trustedRealm, registration)
  }

  /**
   * Builds the claims that `tokenUser` would get through `client`, and runs the token checks on
   * them. `introspected` adds the claims that introspection would supply to a lightweight token.
   * `introspected` defaults to true if the plugin has the `introspection` option.
   */
  issueToken(
    client: Client,
    tokenUser: Issuance['tokenUser'],
    tokenOptions: { withOptionalScopes?: boolean; introspected?: boolean } = {},
  ): SimulatedToken {
    const { settings, authenticator, app } = this.registration
    const { issuer, introspection } = this.trustedRealm.options
    const iat = Math.floor(Date.now() / 1000)
    const requestedScopes = tokenOptions.withOptionalScopes === true ? broadestScopes(client) : []
    const introspected = tokenOptions.introspected ?? introspection !== undefined
    const claims = {
      ...mappedClaims(this.realmModel, {
        client,
        tokenUser,
        subject: 'subject',
        requestedScopes,
        introspected,
      }),
      iss: issuer,
      iat,
      exp: iat + 60,
    }
    const header = {
      alg:
        client.json.attributes?.['access.token.signed.response.alg'] ||
        this.realmModel.json.defaultSignatureAlgorithm ||
        'RS256',
    }

    const input = {
      ...checkInputFor({ header, claims }, this.trustedRealm.options, settings),
      // No introspection follows that could supply a missing `sub` or `aud`.
      mayBeLightweight: false,
    }
    const failures = new Map(
      CLAIM_CHECKS.filter((check) => !check.passes(input)).map((check) => [
        check.name,
        refusalFromCheck(check, input),
      ]),
    )
    // A simulated token is never encoded, so its text is empty.
    const algorithmRefusal = checkAlgorithm({ text: '', header, claims }, settings.algorithms)
    if (algorithmRefusal) failures.set('algorithm', algorithmRefusal)
    const usesDpop = client.json.attributes?.['dpop.bound.access.tokens'] === 'true'
    if (usesDpop && settings.resourceUrl === undefined) {
      failures.set('binding', authenticator.proofRequired())
    }
    if (needsCertificate(client) && !acceptsClientCertificates(app, settings.clientCertificate)) {
      failures.set('certificate', certificateRequired())
    }
    const principal = resultOrRefusal(() =>
      principalFrom(claims, this.trustedRealm.options, claims.exp, app.log),
    )
    return {
      failures,
      facts:
        principal instanceof Refusal
          ? undefined
          : { principal, usesDpop, token: { realm: this.trustedRealm } },
    }
  }

  /**
   * A made-up user with every role and group. This user's token shows the most that a client can
   * put in a token.
   */
  get userWithAllAccess(): Issuance['tokenUser'] {
    return {
      roles: [...this.realmModel.roles.keys()],
      groups: [...this.realmModel.groups.keys()],
      username: 'someone',
    }
  }

  /** The clients whose tokens can pass the `audience` and `authorizedParties` options. */
  readonly callingClients = once((): Client[] => {
    const { clients, users } = this.realmModel
    return clients.filter((client) => {
      if (!client.signsUsersIn && !client.flows.serviceAccount) return false
      // A client for a job calls the API only if its own service account's tokens are for it.
      const account =
        client.signsUsersIn || this.trustedRealm.options.authorizedParties?.includes(client.id)
          ? undefined
          : users.find(({ serviceAccountOf }) => serviceAccountOf === client.id)
      const { failures } = this.broadestToken(client, account)
      return !failures.has('audience') && !failures.has('client')
    })
  })

  /**
   * The token with every optional scope. The claims from introspection are included, because a
   * lightweight token shows its audience only there.
   */
  broadestToken(client: Client, user = this.userWithAllAccess): SimulatedToken {
    return this.issueToken(client, user, { withOptionalScopes: true, introspected: true })
  }

  /** Whether the client has a mapper that cannot be run, or that reads an attribute that is hidden. */
  isBeyondModel(client: Client): boolean {
    const hidden = this.realmModel.hiddenAttributes
    const readsHidden = ({ config = {} }: MapperJson): boolean =>
      hidden.includes(config['user.attribute'] ?? '') &&
      (this.trustedRealm.options.rolesFrom !== undefined ||
        isRelevantClaim(config['claim.name'] ?? ''))
    return getOrCreate(
      this.#beyondModel,
      client,
      () => unmodelledMappersOf(client).length > 0 || mappersOf(client).some(readsHidden),
    )
  }
}
