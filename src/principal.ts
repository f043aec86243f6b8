/** A realm role by its name, or a client role. Names are opaque text. */
export type Role = string | { readonly client: string; readonly name: string }

/** A token's payload. Declare your own claims by augmenting this interface. */
export interface Claims {
  readonly [name: string]: unknown
}

/** The caller, deeply frozen. It does not hold the token, so it is safe to log or return. */
export interface Principal {
  readonly subject: string
  readonly username: string | undefined
  readonly email: string | undefined
  readonly issuer: string
  /** The client that the token was issued to: `azp`, or `client_id`. */
  readonly clientId: string | undefined
  /** Absent for service accounts. */
  readonly sessionId: string | undefined
  /** Realm roles. */
  readonly roles: readonly string[]
  /** Client roles, by client id. */
  readonly clientRoles: Readonly<Record<string, readonly string[]>>
  /** The realm roles held in each organization, by its alias. They do not count as `roles`. Every verified caller has this. */
  readonly organizations?: Readonly<Record<string, readonly string[]>>
  readonly groups: readonly string[]
  readonly scopes: readonly string[]
  /** When the token stops being accepted, in epoch seconds. */
  readonly expiresAt: number
  readonly claims: Claims
  readonly hasRole: (role: Role) => boolean
}
