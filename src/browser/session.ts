import type { FastifyReply } from 'fastify'
import type { Eventually } from '../lib/eventually.js'
import type { Refusal } from '../refusal.js'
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

/** Where sessions are: in the cookie, or in a store. `text` is the cookie's value. Where a store is away, each rejects with a 503. */
export interface Keeper {
  /** Also one that has expired, whose refresh token may still end Keycloak's session. */
  open: (text: string, reply: FastifyReply) => Eventually<Session | undefined>
  /** For a new sign-in. */
  create: (session: Session, reply: FastifyReply) => Promise<Refusal | undefined>
  /** Uses the refresh token once, however many ask. A caller whose old token is still good need not `wait` for another instance. */
  renew: (text: string, session: Session, reply: FastifyReply, wait: boolean) => Promise<Session>
  remove: (text: string) => Promise<void>
}
