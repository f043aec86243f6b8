import { describeRole } from '../access/describe.js'
import { show } from '../lib/show.js'
import type { RealmModel } from '../realm/model/model.js'
import { roleOf, type RoleId } from '../realm/model/roles.js'

type Code =
  | 'CLIENT_UNKNOWN'
  | 'BEYOND_MODEL'
  | 'IMPORT_REFUSED'
  | 'ROLE_UNKNOWN'
  | 'ROLES_DIFFER'
  | 'USER_DISABLED'

const emittedMessages = new WeakMap<RealmModel, Set<string>>()

/**
 * Emits each distinct warning once per loaded realm file. The test kit warns instead of throwing,
 * so that tests that already pass do not break.
 */
export function warnOnce(realm: RealmModel, code: `REALMGATE_${Code}`, message: string): void {
  const messages = emittedMessages.get(realm) ?? new Set()
  if (!messages.has(message)) process.emitWarning(message, { type: 'RealmgateWarning', code })
  emittedMessages.set(realm, messages.add(message))
}

export function warnOfUnknownRoles(realm: RealmModel, roles: readonly RoleId[]): void {
  for (const id of roles.filter((role) => !realm.roles.has(role))) {
    warnOnce(
      realm,
      'REALMGATE_ROLE_UNKNOWN',
      `The realm ${show(realm.name)} has no role ${describeRole(roleOf(id))}, so no real user can have it. Check its spelling, or add it to the realm file`,
    )
  }
}
