/**
 * Declare your realm roles by augmenting this interface, as in `interface Roles { ADMIN: true }`.
 * Once it has a member, any other realm role is a type error.
 */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type
export interface Roles {}

/** The name of a realm role. It is any string, unless `Roles` has been augmented. */
export type RealmRole = [keyof Roles] extends [never] ? string : Extract<keyof Roles, string>

/** The name of a realm role, or a client role. Names are opaque strings and are never parsed. */
export type Role = RealmRole | { readonly client: string; readonly name: string }

/** A token's payload. Declare your own claims by augmenting this interface. */
export interface Claims {
  readonly [name: string]: unknown
}

/** Whoever is impersonating the user. Without its mappers, Keycloak 26.7 gives only the username. */
export interface Actor {
  readonly subject: string | undefined
  readonly username: string | undefined
}

/**
 * The authenticated caller. The object is deeply frozen and does not contain the token, so it is
 * safe to log or return.
 */
export interface Principal {
  readonly subject: string
  readonly username: string | undefined
  readonly email: string | undefined
  readonly issuer: string
  /** The client that the token was issued to: `azp`, or `client_id`. */
  readonly clientId: string | undefined
  /** The id of the Keycloak session (`sid`). Absent for service accounts. */
  readonly sessionId: string | undefined
  /**
   * Whoever is impersonating the user, as far as the token or its introspection shows. A token may
   * not show it, so keep them out of a route with `impersonated: false`, and not by reading this.
   */
  readonly actor: Actor | undefined
  /** Realm roles. */
  readonly roles: readonly string[]
  /** Client roles, by client id. */
  readonly clientRoles: Readonly<Record<string, readonly string[]>>
  /**
   * The caller's realm roles in each organization, by organization alias. These roles are not
   * included in `roles`.
   */
  readonly organizations: Readonly<Record<string, readonly string[]>>
  readonly groups: readonly string[]
  /** The token's OAuth scopes. */
  readonly scopes: readonly string[]
  /** When the token stops being accepted, in epoch seconds. */
  readonly expiresAt: number
  readonly claims: Claims
  readonly hasRole: {
    /** Whether the caller has the realm role in that organization. A role outside it does not count. */
    (role: RealmRole, options: { organization: string }): boolean
    (role: Role): boolean
  }
}
