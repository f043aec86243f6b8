import { withoutStackTraces } from '../../lib/stack-traces.js'
import type { Realm } from '../realms/realm.js'
import { CallError } from '../transport.js'
import type { Demand } from './single-flight.js'

/** Each kind has its own circuit breaker, because a proxy or a policy can break only one. */
export type CallKind =
  | 'introspection'
  | 'permission'
  | 'token exchange'
  | 'service token'
  | 'pushed sign-in'
  | 'sign-in'
  | 'refresh'
  | 'sign-out'

/** What the scheduler needs to know about a call to Keycloak. */
export interface Call {
  readonly realm: Realm
  readonly kind: CallKind
  /** Whose share of the realm's calls it counts against. */
  readonly user: string
  /** Whether it goes before the waiting calls of other users. */
  readonly isUrgent?: boolean
  /** Without this, the call is sent even if no request is waiting for it. */
  readonly demand?: Demand
}

/** Sends a call to Keycloak once. */
export type Attempt<T> = (signal: AbortSignal) => Promise<T>

/** `Scheduler#send`, bound to one `Call`. */
export type Send = <T>(attempt: Attempt<T>) => Promise<T>

/** Lightweight access tokens have no `sub`, so their session or else their client stands in. */
export const userOf = ({ sub, sid, azp }: Readonly<Record<string, unknown>>): string =>
  [sub, sid, azp].find((id) => typeof id === 'string') ?? ''

/** It has no stack trace, which would keep the request that caused the call in memory. */
export const unsentError = (url: string, reason: string, hint: string): CallError =>
  withoutStackTraces(() => new CallError(url, `not called, because ${reason}`, hint, 'unsent'))
