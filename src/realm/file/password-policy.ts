// Keycloak applies the realm's password policy to each password that a file has in the clear.
import { toList } from '../../lib/list.js'
import { findUnfilledVariable } from '../model/placeholders.js'
import type { RealmJson, UserJson } from '../model/representation.js'

/** Returns whether a password passes. `limit` is the policy's number, if it has one. */
type Rule = (password: string, limit: number | undefined, user: UserJson) => boolean

const hasAtLeast =
  (pattern: RegExp): Rule =>
  (password, limit = 1) =>
    toList(password.match(pattern) ?? []).length >= limit

/** Other policies, such as a blacklist, cannot be checked here. */
const RULES: Readonly<Record<string, Rule>> = {
  length: (password, limit = 8) => password.length >= limit,
  maxLength: (password, limit = 64) => password.length <= limit,
  digits: hasAtLeast(/\p{Nd}/gu),
  lowerCase: hasAtLeast(/\p{Lowercase}/gu),
  upperCase: hasAtLeast(/\p{Uppercase}/gu),
  specialChars: hasAtLeast(/[^\p{L}\p{Nd}]/gu),
  notUsername: (password, _limit, { username }) =>
    password.toLowerCase() !== username.toLowerCase(),
  notContainsUsername: (password, _limit, { username }) =>
    !password.toLowerCase().includes(username.toLowerCase()),
  notEmail: (password, _limit, { email }) => password.toLowerCase() !== email?.toLowerCase(),
}

/** The messages never quote a password. */
export function passwordErrors({ passwordPolicy, users }: RealmJson): string[] {
  const policies =
    typeof passwordPolicy === 'string'
      ? passwordPolicy.split(' and ').map((text) => text.trim())
      : []
  const rules = policies.flatMap((text) => {
    const [, name = '', limit] = /^(\w+)(?:\((\d+)\))?/.exec(text) ?? []
    const rule = Object.hasOwn(RULES, name) ? RULES[name] : undefined
    return rule ? [{ text, rule, limit: limit === undefined ? undefined : Number(limit) }] : []
  })
  return toList(users).flatMap((user, index) =>
    toList(user.credentials).flatMap(({ value }) => {
      // The variable may be set where the file is imported.
      if (!value || findUnfilledVariable(value) !== undefined) return []
      const broken = rules.find(({ rule, limit }) => !rule(value, limit, user))
      return broken
        ? `the password of users[${index}] breaks the realm's password policy ${broken.text}`
        : []
    }),
  )
}
