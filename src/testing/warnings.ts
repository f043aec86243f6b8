import type { RealmModel } from '../realm-file/model.js'

const told = new WeakMap<RealmModel, Set<string>>()

/** A test that has passed so far must go on passing, so none of these throws. */
export function warnOnce(
  realm: RealmModel,
  code: `REALMGATE_${'CLIENT_UNKNOWN' | 'BEYOND_MODEL' | 'IMPORT_REFUSED'}`,
  message: string,
): void {
  const messages = told.get(realm) ?? new Set()
  if (!messages.has(message)) process.emitWarning(message, { type: 'RealmgateWarning', code })
  told.set(realm, messages.add(message))
}
