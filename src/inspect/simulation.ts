import { unescape } from 'node:querystring'
import { decide, type CallerFacts } from '../access/decide.js'
import type { Policy } from '../access/policy.js'
import type { Requirement } from '../access/requirement.js'
import { certificateRequired, acceptsClientCertificates } from '../http/certificates.js'
import { KeySet } from '../keycloak/keys/key-set.js'
import { parseTenantOptions } from '../keycloak/options.js'
import { createRealm, type Realm } from '../keycloak/realms/realm.js'
import type { Client } from '../realm-file/clients.js'
import {
  hasOrganizationMapper,
  mappedClaims,
  type Issuance,
} from '../realm-file/token-simulation.js'
import type { RealmModel } from '../realm-file/model.js'
import { unmodelledMappersOf } from '../realm-file/model-limits.js'
import { Refusal, type Reason } from '../refusal.js'
import type { PluginRegistration } from '../registration.js'
import { checkInputFor, CLAIM_CHECKS, refusalFromCheck } from '../token/claim-checks.js'
import { principalFrom } from '../token/principal-from-claims.js'
import { checkAlgorithm } from '../token/signature.js'
import { CONDITIONAL_FIELDS, assumeFields } from './conditions.js'

/**
 * The HTTP status that a user or service account would get on a route, or why it is not certain.
 *
 * `conditional` means that a plain token is not enough: the route also needs an optional scope, a
 * stronger or more recent sign-in, a DPoP proof, a client certificate, or approval by a
 * requirement's `check` function or by Keycloak's Authorization Services.
 *
 * `unknown` means that the client has a mapper that the simulation cannot run.
 */
export type Status = 200 | 401 | 403 | 'conditional' | 'unknown'

/** What one user or service account would get on the routes, with a token from one client. */
export interface Outcome {
  /** One status for each policy, in order. A policy combines all the access checks of one route. */
  readonly statuses: readonly Status[]
  /** The cause of the 401s, which is the same on every route. Printed by `routes --json`. */
  readonly why?: Reason & { readonly code: string }
}

export interface SimulatedToken {
  /** The refusals, keyed by the name of the failed token check. Empty if the token is accepted. */
  readonly failures: ReadonlyMap<string, Refusal>
  /** What an access decision reads from the token. Undefined if no principal could be built. */
  readonly facts: CallerFacts | undefined
}

export const realmNameOf = (issuer: string): string =>
  unescape(issuer.slice(issuer.lastIndexOf('/') + 1))

const needsCertificate = ({ json }: Client): boolean =>
  json.attributes?.['tls.client.certificate.bound.access.tokens'] === 'true'

/** The scopes to request for the broadest token: all optional scopes and all organizations. */
const broadestScopes = ({ defaultScopes, optionalScopes }: Client): string[] => [
  ...optionalScopes.map(({ name }) => name),
  ...[...defaultScopes, ...optionalScopes]
    .filter(hasOrganizationMapper)
    .map(({ name }) => `${name}:*`),
]

/**
 * Returns whether any request by this caller could meet the requirements. Where the organization's
 * name comes from the request, each of the caller's organizations is tried. `decide` returns a
 * refusal, or undefined if the requirements are met.
 */
function couldMeetRequirements(requirements: readonly Requirement[], caller: CallerFacts): boolean {
  const isMetForOrganization = (alias: string): boolean =>
    !decide(requirements, caller, (source) => (typeof source === 'string' ? source : alias))
  return (
    !decide(requirements, caller) ||
    Object.keys(caller.principal.organizations ?? {}).some(isMetForOrganization)
  )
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
    const { realms, settings, app } = registration
    let trustedRealm = realms.configured.find(
      ({ options }) => realmNameOf(options.issuer) === realmModel.name,
    )
    // A realm that is not configured may be a tenant, which `tenants.resolve` trusts on demand.
    const tenant = trustedRealm ? undefined : await settings.tenants?.resolve(realmModel.name)
    if (tenant) {
      const issuer = `${settings.tenants?.baseUrl}/realms/${encodeURIComponent(realmModel.name)}`
      // The simulation never fetches signing keys, so the callback for fetches does nothing.
      const keys = new KeySet(
        { issuers: [issuer], internalUrl: issuer },
        settings,
        app.log,
        () => undefined,
      )
      const options = { ...parseTenantOptions(tenant, realmModel.name), issuer }
      trustedRealm = createRealm(options, keys, { settings, log: app.log })
    }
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
    const principal = principalFrom(claims, this.trustedRealm.options, claims.exp, app.log)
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

  /**
   * Returns a function that computes one user's status for each policy. An undefined `tokenUser`
   * stands for a disabled user, who gets no token.
   */
  createEvaluator(
    policies: readonly Policy[],
  ): (client: Client, tokenUser: Issuance['tokenUser'] | undefined) => Outcome {
    // Some fields of a requirement cannot be evaluated without a request. The worst case assumes
    // that those fields are unmet, and the best case that they are met.
    const preparedPolicies = policies.map(({ mode, requirements }) => ({
      mode,
      worstCase: requirements.map((requirement) =>
        assumeFields(requirement, () => CONDITIONAL_FIELDS, 'unmet'),
      ),
      bestCase: requirements.map((requirement) =>
        assumeFields(requirement, () => CONDITIONAL_FIELDS, 'met'),
      ),
      // Keycloak does not evaluate permissions for a DPoP-bound token, so permissions count as
      // unmet.
      bestCaseWithDpop: requirements.map((requirement) =>
        assumeFields(
          assumeFields(requirement, () => ['permissions'], 'unmet'),
          () => CONDITIONAL_FIELDS,
          'met',
        ),
      ),
    }))
    return (client, tokenUser) => {
      // The token without optional scopes. A disabled user or a disabled realm has no token.
      const plainToken =
        tokenUser && this.realmModel.json.enabled !== false
          ? this.issueToken(client, tokenUser)
          : undefined
      const isUnknown = plainToken !== undefined && unmodelledMappersOf(client).length > 0
      let broadestToken: SimulatedToken | undefined
      const statuses = preparedPolicies.map(
        ({ mode, worstCase, bestCase, bestCaseWithDpop }): Status => {
          if (mode === 'public' || mode === 'deny') return mode === 'public' ? 200 : 403
          if (!tokenUser || !plainToken || isUnknown) return isUnknown ? 'unknown' : 401
          const facts = factsIfAccepted(plainToken)
          if (facts && !needsCertificate(client) && !decide(worstCase, facts)) return 200
          // The plain token is not certain to be admitted. See whether the broadest token could be.
          const broadestFacts = factsIfAccepted(
            (broadestToken ??= this.issueToken(client, tokenUser, { withOptionalScopes: true })),
          )
          if (
            broadestFacts &&
            couldMeetRequirements(
              broadestFacts.usesDpop ? bestCaseWithDpop : bestCase,
              broadestFacts,
            )
          ) {
            return 'conditional'
          }
          return facts ? 403 : 401
        },
      )
      const [refusal] = plainToken?.failures.values() ?? []
      const why = refusal
        ? { code: refusal.code, ...refusal.reason }
        : { code: 'no_token', actual: `a disabled ${tokenUser ? 'realm' : 'user'}` }
      return statuses.includes(401) ? { statuses, why } : { statuses }
    }
  }
}

const factsIfAccepted = ({ failures, facts }: SimulatedToken): CallerFacts | undefined =>
  failures.size === 0 ? facts : undefined
