import type { RealmModel } from '../realm-file/model.js'

const emittedMessages = new WeakMap<RealmModel, Set<string>>()

/**
 * Emits each distinct warning once per loaded realm file. The test issuer warns instead of
 * throwing, so that tests that already pass do not break.
 */
export function warnOnce(
  realm: RealmModel,
  code: `REALMGATE_${'CLIENT_UNKNOWN' | 'BEYOND_MODEL' | 'IMPORT_REFUSED'}`,
  message: string,
): void {
  const messages = emittedMessages.get(realm) ?? new Set()
  if (!messages.has(message)) process.emitWarning(message, { type: 'RealmgateWarning', code })
  emittedMessages.set(realm, messages.add(message))
}
