// `app.realmgate.follow`: follows the access of a token that did not come with a request.
import * as v from 'valibot'
import { findUnsupportedRequirements, type Capabilities } from '../../access/compile.js'
import type { Caller } from '../../access/decide.js'
import { nameFunctionsIn, parseRequirement, type Requirement } from '../../access/requirement.js'
import { withDeadline } from '../../keycloak/scheduler/deadline.js'
import { parseOrThrow, strictObject } from '../../lib/schema.js'
import type { Principal } from '../../principal.js'
import { Refusal } from '../../refusal.js'
import { notify } from '../decision-log.js'
import { needs, type Connection } from './connection.js'
import { renew, type RenewDeps } from './renew.js'

export interface FollowOptions {
  /**
   * What the caller must meet, now and from now on. There is no request, so names must be fixed,
   * and a `check` gets only the principal. Default: `'authenticated'`.
   */
  access?: Requirement | 'authenticated'
  /** Abort this when your connection closes. Default: the token is followed until it expires. */
  until?: AbortSignal
}

export interface Followed {
  principal: Principal
  /** Aborts when access ends, with the refusal as its `reason`. It does not abort for `until`. */
  signal: AbortSignal
  /**
   * Carries the connection on with a newer token of the same user, and resolves to its principal.
   * If the token is refused, this rejects, and the old token's expiry stands.
   */
  renew: (token: string) => Promise<Principal>
}

export interface FollowDeps extends RenewDeps {
  readonly timeoutSeconds: number
  readonly capabilities: Capabilities
}

const OPTIONS_NAME = 'realmgate: follow: options'

export async function follow(
  deps: FollowDeps,
  token: string,
  options: unknown = {},
): Promise<Followed> {
  const { authenticator, authorizer, monitor } = deps
  const { requirements, until } = parseOptions(options, deps.capabilities)
  const admittedAtMs = Date.now()
  let verified: Caller | undefined
  const caller = await withDeadline(
    deps.timeoutSeconds,
    async (deadline) => {
      const introspect = needs({ requirements }, 'introspect')
      verified = await authenticator.fromBareToken(token, introspect, deadline)
      await authorizer.evaluate(requirements, { caller: verified, deadline })
      return verified
    },
    () => until,
  ).catch((error: unknown) => {
    if (error instanceof Refusal) {
      notify(deps, { caller: verified, requirements, state: undefined }, error)
    }
    throw error
  })
  notify(deps, { caller, requirements, state: undefined }, undefined)

  const controller = new AbortController()
  const stop = (): void => monitor.delete(connection)
  const connection: Connection = {
    caller,
    admittedAtMs,
    requirements,
    state: undefined,
    refusal: undefined,
    end(reason) {
      until?.removeEventListener('abort', stop)
      controller.abort(reason)
    },
  }
  if (until?.aborted !== true) {
    monitor.add(connection)
    until?.addEventListener('abort', stop, { once: true })
  }
  return {
    principal: caller.principal,
    signal: controller.signal,
    renew: (newToken) => renew(deps, connection, newToken),
  }
}

function parseOptions(
  options: unknown,
  capabilities: Capabilities,
): { requirements: Requirement[]; until: AbortSignal | undefined } {
  const schema = strictObject({
    access: v.optional(v.unknown()),
    until: v.optional(v.instance(AbortSignal, 'must be an AbortSignal')),
  })
  const parsed = parseOrThrow(schema, options, OPTIONS_NAME)
  // `{ access: undefined }` is a mistake, and must not mean that any token will do.
  const requirements =
    'access' in parsed && parsed.access !== 'authenticated'
      ? [parseRequirement(parsed.access, `${OPTIONS_NAME}.access`)]
      : []
  const [mistake] =
    requirements.flatMap(nameFunctionsIn).length > 0
      ? ['it takes a name from a request, but there is none. Give the name itself.']
      : findUnsupportedRequirements(requirements, capabilities)
  if (mistake !== undefined) throw new TypeError(`${OPTIONS_NAME}.access: ${mistake}`)
  return { requirements, until: parsed.until }
}
