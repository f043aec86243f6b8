import { hash } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import { callQueues, type QueueFor } from '../keycloak/call-queue.js'
import { cacheMsOf, type KeycloakSettings } from '../keycloak/options.js'
import { askPermission, permissionMissing, whyNotAskable, type NamedPermission } from '../keycloak/permission.js'
import { copyOf } from '../lib/copy.js'
import { toList } from '../lib/list.js'
import { SharedQuestions } from '../lib/shared-questions.js'
import { isOurTrouble, Refusal } from '../refusal.js'
import type { PermissionAnswer as Answer, VerifiedToken } from '../token/verified-token.js'
import { ALL_PERMISSIONS, DENIED_PERMISSIONS } from '../watch/meaning.js'
import type { Watches } from '../watch/watches.js'
import type { Caller, Verdict } from './decide.js'
import type { TextOf } from './request-text.js'
import type { Requirement } from './requirement.js'

const MAX_ANSWERS = 50_000
const MAX_RECENT = 8

/** Asks Keycloak's Authorization Services, one permission at a time, and keeps the answers. */
export class Permissions {
  readonly #settings: KeycloakSettings
  readonly #watches: Watches
  /** Apart from introspection's, so that a caller who makes up names cannot hold up tokens in doubt. */
  readonly #queueFor: QueueFor
  readonly #questions = new SharedQuestions<Answer>()
  readonly #maxAnswers: number
  /** Made at the first answer, since it takes its memory at once. */
  #answers: LRUCache<string, Answer> | undefined

  constructor(settings: KeycloakSettings, watches: Watches, maxAnswers = MAX_ANSWERS) {
    this.#maxAnswers = maxAnswers
    this.#settings = settings
    this.#watches = watches
    this.#queueFor = callQueues(settings.timeoutSeconds)
  }

  /** Every one that the requirement lists itself must be granted. */
  judge({ permissions = [] }: Requirement, caller: Caller, textOf: TextOf): Verdict {
    const unknown: NamedPermission[] = []
    for (const { resource: given, scope } of permissions) {
      const resource = textOf(given)
      if (typeof resource !== 'string') return new Refusal('permission_missing', { expected: "a resource's name", ...resource })
      const permission = { resource, scope }
      const known = this.#recall(permission, caller)
      const refusal = known ? known.refusal : refuseUnasked(permission, caller)
      if (refusal) return refusal
      if (!known) unknown.push({ resource: copyOf(resource), scope })
    }
    return unknown.length === 0 ? undefined : this.#askAll(unknown, caller)
  }

  #recall(permission: NamedPermission, caller: Caller): Answer | undefined {
    const { token } = caller
    const isAbout = ({ resource, scope }: Answer): boolean => resource === permission.resource && scope === permission.scope
    const holds = (answer: Answer): boolean => Date.now() < answer.untilMs && this.#isUndoubted(answer, caller)
    const recent = token.recentPermissions?.find(isAbout)
    if (recent && holds(recent)) return recent
    const known = this.#answers?.get(keyOf(token, permission))
    if (!known || !holds(known)) return undefined
    token.recentPermissions = [known, ...toList(token.recentPermissions).filter((each) => each !== recent)].slice(0, MAX_RECENT)
    return known
  }

  async #askAll(permissions: readonly NamedPermission[], caller: Caller): Promise<Refusal | undefined> {
    const refusals = await Promise.all(permissions.map((permission) => this.#ask(permission, caller)))
    // Trying again is no use to someone who lacks one of them.
    return refusals.find((refusal) => refusal && !isOurTrouble(refusal)) ?? refusals.find(isOurTrouble)
  }

  async #ask(permission: NamedPermission, caller: Caller): Promise<Refusal | undefined> {
    const key = keyOf(caller.token, permission)
    const { refusal } = await this.#questions.ask(
      key,
      () => this.#call(key, permission, caller.token),
      (answer) => isOurTrouble(answer.refusal) || this.#isUndoubted(answer, caller),
    )
    return refusal
  }

  async #call(key: string, permission: NamedPermission, token: VerifiedToken): Promise<Answer> {
    const { realm } = token
    const asked = { turn: 0, untilMs: 0 }
    const refusal = await this.#queueFor(realm).run(() => {
      asked.turn = this.#watches.of(realm)?.doubts.turn ?? 0
      asked.untilMs = Date.now() + cacheMsOf(realm.options)
      return askPermission(token, permission, this.#settings)
    })
    const answer = { resource: permission.resource, scope: permission.scope, realm, turn: asked.turn, untilMs: asked.untilMs, refusal }
    if (!isOurTrouble(refusal)) (this.#answers ??= new LRUCache({ max: this.#maxAnswers })).set(key, answer)
    return answer
  }

  #isUndoubted({ realm, turn, refusal }: Answer, { token, principal }: Caller): boolean {
    if (realm !== token.realm) return false
    const watch = this.#watches.of(realm)
    if (!watch || turn === watch.doubts.turn) return true
    const keys = refusal ? [ALL_PERMISSIONS, DENIED_PERMISSIONS] : [ALL_PERMISSIONS]
    return turn >= (watch.doubtAbout(token.claims, principal.subject, keys) ?? 0)
  }
}

/** No scope holds a `#`. */
const keyOf = (token: VerifiedToken, { resource, scope }: NamedPermission): string =>
  `${(token.digest ??= hash('sha256', token.text, 'base64'))}${scope}#${resource}`

function refuseUnasked(permission: NamedPermission, { token, hasProof }: Caller): Refusal | undefined {
  if (!token.realm.options.introspection) {
    const hint = 'This route asks for permissions, so give the option to every realm that may call it.'
    return permissionMissing(permission, 'a realm without the introspection option', hint)
  }
  if (hasProof)
    return permissionMissing(
      permission,
      'a DPoP token',
      'Keycloak does not judge permissions for these. Use a bearer token, or ask for roles.',
    )
  const fault = whyNotAskable(permission.resource)
  return fault === undefined ? undefined : permissionMissing(permission, `a name that ${fault}`, 'Keycloak was not asked.')
}
