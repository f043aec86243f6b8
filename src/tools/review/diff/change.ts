import type { CallerKind } from '../../analysis/callers.js'
import type { Status } from '../../analysis/statuses.js'
import type { Source } from '../sources.js'

/**
 * - `public`: a route no longer needs a token. `private` is the opposite.
 * - `unknown`: access may have grown, in a way that cannot be worked out.
 * - `status`: the caller is still refused, with another status.
 */
export const CHANGE_TYPES = ['public', 'gain', 'unknown', 'loss', 'private', 'status'] as const
export type ChangeType = (typeof CHANGE_TYPES)[number]

export const mayBeGain = (type: ChangeType): boolean => ['public', 'gain', 'unknown'].includes(type)

/** Callers who change alike. `diff --json` prints these fields. */
export interface Change {
  readonly type: ChangeType
  /** The last three are about no caller in particular, and have no names. */
  readonly kind: CallerKind | Source['kind'] | 'visitor' | 'requirement' | 'step-up' | 'setting'
  readonly names: string[]
  readonly routes: readonly string[]
  /** Set unless the change holds through every client of these callers. */
  readonly clients?: readonly string[]
  /** The new status. It is missing if the caller, the client or the route is gone. */
  readonly status?: Status
  /** The organizations that are gained or lost, on a route whose request names one. */
  readonly organizations?: readonly string[]
  /** The rights of an administrator that are gained or lost. They can open any route, so none is listed. */
  readonly rights?: readonly string[]
  readonly causes: readonly string[]
}

/** A change to something that can grant access, and whose effect Realmgate cannot work out. */
export const settingChange = (cause: string): Change => ({
  type: 'unknown',
  kind: 'setting',
  names: [],
  routes: [],
  causes: [cause],
})
