import { unescape } from 'node:querystring'
import { decide, type CallerFacts } from '../access/decide.js'
import type { Policy } from '../access/policy.js'
import type { Requirement } from '../access/requirement.js'
import { certificateRequired, acceptsClientCertificates } from '../http/certificates.js'
import { KeySet } from '../keycloak/keys/key-set.js'
import { parseTenantOptions } from '../keycloak/options.js'
import type { Realm } from '../keycloak/realms/realm.js'
import type { Client } from '../realm-file/clients.js'
import { givesOrganizations, mappedClaims, type Issuance } from '../realm-file/issuance.js'
import type { RealmModel } from '../realm-file/model.js'
import { unmodelledMappersOf } from '../realm-file/limits.js'
import { Refusal, type Reason } from '../refusal.js'
import type { Registration } from '../registration.js'
import { checkInputFor, CLAIM_CHECKS, refusalOf } from '../token/claim-checks.js'
import { principalFrom } from '../token/principal-from-claims.js'
import { checkAlgorithm } from '../token/signature.js'
import { CONDITIONS, without } from './conditions.js'

/** `unknown` is for a token that passes a mapper which we cannot run. */
export type Status = 200 | 401 | 403 | 'conditional' | 'unknown'

export interface Outcome {
  /** One for each policy. */
  readonly statuses: readonly Status[]
  /** Why a plain token is refused on every route. */
  readonly why?: Reason & { readonly code: string }
}

export interface Issued {
  /** By the name of the server's check. Empty if the token is accepted. */
  readonly failures: ReadonlyMap<string, Refusal>
  readonly facts: CallerFacts | undefined
}

export const realmNameOf = (issuer: string): string =>
  unescape(issuer.slice(issuer.lastIndexOf('/') + 1))

const needsCertificate = ({ json }: Client): boolean =>
  json.attributes?.['tls.client.certificate.bound.access.tokens'] === 'true'

const widestScopes = ({ defaultScopes, optionalScopes }: Client): string[] => [
  ...optionalScopes.map(({ name }) => name),
  ...[...defaultScopes, ...optionalScopes]
    .filter(givesOrganizations)
    .map(({ name }) => `${name}:*`),
]

/** Whether some request could pass. One that names an organization could name any of the caller's. */
function mayPass(requirements: readonly Requirement[], caller: CallerFacts): boolean {
  const passesAs = (alias: string): boolean =>
    !decide(requirements, caller, (text) => (typeof text === 'string' ? text : alias))
  return (
    !decide(requirements, caller) ||
    Object.keys(caller.principal.organizations ?? {}).some(passesAs)
  )
}

/** The tokens that Keycloak would issue from a realm file, put through the server's own checks and decisions. */
export class Simulation {
  readonly model: RealmModel
  readonly realm: Realm
  readonly registration: Registration

  private constructor(model: RealmModel, realm: Realm, registration: Registration) {
    this.model = model
    this.realm = realm
    this.registration = registration
  }

  /** `undefined` if the registration does not trust this realm. With `anyName`, its only realm is taken to be this one. */
  static async of(
    model: RealmModel,
    registration: Registration,
    anyName: boolean,
  ): Promise<Simulation | undefined> {
    const { realms, settings, app } = registration
    let realm = realms.configured.find(({ options }) => realmNameOf(options.issuer) === model.name)
    const tenant = realm ? undefined : await settings.tenants?.resolve(model.name)
    if (tenant) {
      const issuer = `${settings.tenants?.baseUrl}/realms/${encodeURIComponent(model.name)}`
      realm = {
        options: { ...parseTenantOptions(tenant, model.name), issuer },
        keys: new KeySet(
          { issuers: [issuer], internalUrl: issuer },
          settings,
          app.log,
          () => undefined,
        ),
        outdated: false,
      }
    }
    if (anyName && !realms.hasMultipleRealms) realm ??= realms.configured[0]
    return realm && new Simulation(model, realm, registration)
  }

  issue(
    client: Client,
    holder: Issuance['holder'],
    more: { withOptionalScopes?: boolean; introspected?: boolean } = {},
  ): Issued {
    const { settings, authenticator, app } = this.registration
    const { issuer, introspection } = this.realm.options
    const iat = Math.floor(Date.now() / 1000)
    const requestedScopes = more.withOptionalScopes === true ? widestScopes(client) : []
    const introspected = more.introspected ?? introspection !== undefined
    const claims = {
      ...mappedClaims(this.model, {
        client,
        holder,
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
        this.model.json.defaultSignatureAlgorithm ||
        'RS256',
    }

    const input = {
      ...checkInputFor({ header, claims }, this.realm.options, settings),
      mayBeLightweight: false,
    }
    const failures = new Map(
      CLAIM_CHECKS.filter((check) => !check.passes(input)).map((check) => [
        check.name,
        refusalOf(check, input),
      ]),
    )
    const algorithm = checkAlgorithm({ text: '', header, claims }, settings.algorithms)
    if (algorithm) failures.set('algorithm', algorithm)
    const hasProof = client.json.attributes?.['dpop.bound.access.tokens'] === 'true'
    if (hasProof && settings.resourceUrl === undefined)
      failures.set('binding', authenticator.proofRequired())
    if (needsCertificate(client) && !acceptsClientCertificates(app, settings.clientCertificate))
      failures.set('certificate', certificateRequired())
    const principal = principalFrom(claims, this.realm.options, claims.exp, app.log)
    return {
      failures,
      facts:
        principal instanceof Refusal
          ? undefined
          : { principal, hasProof, token: { realm: this.realm } },
    }
  }

  /** Someone with every role and every group, who shows what a client can put in a token at all. */
  get everything(): Issuance['holder'] {
    return {
      roles: [...this.model.roles.keys()],
      groups: [...this.model.groups.keys()],
      username: 'someone',
    }
  }

  /** Gives the status of each policy for one caller. `conditional` needs more than a plain token: an optional scope, a step-up, a proof, or the consent of a check or a policy. */
  judge(
    policies: readonly Policy[],
  ): (client: Client, holder: Issuance['holder'] | undefined) => Outcome {
    const prepared = policies.map(({ mode, requirements }) => ({
      mode,
      surely: requirements.map((each) => without(each, () => CONDITIONS, 'fails')),
      possibly: requirements.map((each) => without(each, () => CONDITIONS, 'holds')),
      // Keycloak judges no permission for a DPoP token.
      withProof: requirements.map((each) =>
        without(
          without(each, () => ['permissions'], 'fails'),
          () => CONDITIONS,
          'holds',
        ),
      ),
    }))
    return (client, holder) => {
      const plain =
        holder && this.model.json.enabled !== false ? this.issue(client, holder) : undefined
      const isUnknown = plain !== undefined && unmodelledMappersOf(client).length > 0
      let widest: Issued | undefined
      const statuses = prepared.map(({ mode, surely, possibly, withProof }): Status => {
        if (mode === 'public' || mode === 'deny') return mode === 'public' ? 200 : 403
        if (!holder || !plain || isUnknown) return isUnknown ? 'unknown' : 401
        const facts = acceptedOf(plain)
        if (facts && !needsCertificate(client) && !decide(surely, facts)) return 200
        const most = acceptedOf(
          (widest ??= this.issue(client, holder, { withOptionalScopes: true })),
        )
        if (most && mayPass(most.hasProof ? withProof : possibly, most)) return 'conditional'
        return facts ? 403 : 401
      })
      const [refusal] = plain?.failures.values() ?? []
      const why = refusal
        ? { code: refusal.code, ...refusal.reason }
        : { code: 'no_token', actual: `a disabled ${holder ? 'realm' : 'user'}` }
      return statuses.includes(401) ? { statuses, why } : { statuses }
    }
  }
}

const acceptedOf = ({ failures, facts }: Issued): CallerFacts | undefined =>
  failures.size === 0 ? facts : undefined
