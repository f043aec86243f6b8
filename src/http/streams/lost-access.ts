import { show } from '../../lib/show.js'
import type { Principal } from '../../principal.js'
import { Refusal } from '../../refusal.js'

function grantsOf({ roles, clientRoles, organizations, groups, scopes }: Principal): string[] {
  const named = (kind: string, names: readonly string[], suffix = ''): string[] =>
    names.map((name) => `the ${kind} ${JSON.stringify(name)}${suffix}`)
  return [
    ...named('role', roles),
    ...Object.entries(clientRoles).flatMap(([client, names]) =>
      named('role', names, ` of the client ${JSON.stringify(client)}`),
    ),
    ...named('organization', Object.keys(organizations)),
    ...Object.entries(organizations).flatMap(([alias, names]) =>
      named('role', names, ` in the organization ${JSON.stringify(alias)}`),
    ),
    ...named('group', groups),
    ...named('scope', scopes),
  ]
}

/**
 * Returns a refusal if the user no longer has all that they had. The app may have chosen what to
 * send by any of it, whatever the route requires.
 */
export function findLostAccess(before: Principal, now: Principal): Refusal | undefined {
  if (before === now) return undefined
  const kept = new Set(grantsOf(now))
  const lost = grantsOf(before).find((grant) => !kept.has(grant))
  if (lost === undefined) return undefined
  return new Refusal('access_changed', {
    expected: `all that ${show(before.subject)} had`,
    actual: `they have lost ${lost}`,
    hint: 'The client should reconnect with a new token. If the user has not lost it, switch on "Add to token introspection" in the mapper that writes it.',
  })
}
