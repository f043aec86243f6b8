// A "connection" is anything that outlasts the check of its token, such as a WebSocket or an event
// stream.
import { assuming } from '../../access/assume.js'
import type { Caller } from '../../access/decide.js'
import { uses, type Requirement } from '../../access/requirement.js'
import { isFiniteNumber } from '../../lib/json.js'
import type { Refusal } from '../../refusal.js'
import type { RequestState } from '../request-state.js'

export interface Connection {
  /** The token that it runs on, and the principal that the app has last been given. */
  caller: Caller
  /** When that token was admitted. */
  admittedAtMs: number
  readonly requirements: readonly Requirement[]
  /** Whether some guards of the route have yet to run. `requirements` leaves them out until then. */
  readonly hasPendingGuards?: boolean
  /** `undefined` for a token that came another way than by a request. */
  readonly state: RequestState | undefined
  /** Set once access has ended. */
  refusal: Refusal | undefined
  /** Called at most once, when access ends. */
  end: (refusal: Refusal) => void
}

export const needs = (
  { requirements }: Pick<Connection, 'requirements'>,
  field: keyof Requirement,
): boolean => requirements.some((requirement) => uses(requirement, field))

/** A sign-in that was strong and recent enough when its token was admitted stays so. */
export function requirementsWithStepUpsHeld(connection: Connection): readonly Requirement[] {
  const { requirements, caller, admittedAtMs } = connection
  if (!needs(connection, 'maxAgeSeconds')) return requirements
  // Introspection never changes `auth_time` or `acr`, so only the age can make a step-up fail later.
  const { auth_time: authTime } = caller.principal.claims
  const ageSeconds = isFiniteNumber(authTime)
    ? Math.floor(admittedAtMs / 1000) - authTime
    : Infinity
  return requirements.map((requirement) =>
    assuming(requirement, ({ maxAgeSeconds = -Infinity }) =>
      ageSeconds <= maxAgeSeconds ? ['maxAgeSeconds'] : [],
    ),
  )
}
