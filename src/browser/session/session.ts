import type { FastifyReply } from 'fastify'
import type { Waiter } from '../../keycloak/scheduler/waiter.js'
import type { MaybePromise } from '../../lib/maybe-promise.js'
import type { Json } from '../../lib/json.js'
import { Refusal } from '../../refusal.js'
import { decode } from '../../token/decode.js'
import type { Expiring } from './seal.js'

export interface Session extends Expiring {
  readonly accessToken: string
  readonly refreshToken: string | undefined
  /** Some time before either token ends, in epoch seconds. */
  readonly renewAt: number
  /** Those that a page has asked for. The next such trip asks for them again. */
  readonly scopes?: readonly string[]
}

/** The longest that a browser keeps a cookie. */
export const MAX_SESSION_SECONDS = 400 * 86_400

export const isDue = ({ renewAt }: Session): boolean => Date.now() / 1000 >= renewAt

/** The token came from Keycloak and was sealed by us, so its claims can be read even after it has expired. */
export function claimsOf({ accessToken }: Session): Json {
  const decoded = decode(accessToken)
  return decoded instanceof Refusal ? {} : decoded.claims
}

/** How long a request waits for a refresh. */
export interface RefreshWait {
  readonly waiter: Waiter
  /** If not, the old token is still good: the request waits for `timeoutSeconds` at most, and not at all for another instance. */
  readonly isNeeded: boolean
}

/** Where sessions are: in the cookie, or in a store. `text` is the cookie's value. Where a store is away, each rejects with a 503. */
export interface SessionStorage {
  /** Also one that has expired, whose refresh token may still end Keycloak's session. */
  open: (text: string, reply: FastifyReply) => MaybePromise<Session | undefined>
  /** For a new sign-in. */
  create: (session: Session, reply: FastifyReply) => Promise<Refusal | undefined>
  /** Uses the refresh token once, however many ask. */
  renew: (
    text: string,
    session: Session,
    reply: FastifyReply,
    wait: RefreshWait,
  ) => Promise<Session>
  remove: (text: string) => Promise<void>
}
