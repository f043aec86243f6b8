import { toList } from '../lib/list.js'
import { inHashOrder } from './claim-values.js'
import type { Group, Holder, RealmModel } from './model.js'
import type { UserJson } from './representation.js'

/** Whom a token is for. One who is made up has no `json`. */
export type Subject = Holder & {
  readonly username?: string
  readonly json?: UserJson
  readonly serviceOf?: string
}

const valuesIn = (attributes: UserJson['attributes'], name: string): string[] =>
  toList(attributes && Object.hasOwn(attributes, name) ? attributes[name] : undefined).filter(
    (value) => value !== undefined,
  )

function builtInAttribute({ username, json }: Subject, name: string): string | undefined {
  if (name === 'username') return username
  if (name === 'email') return json?.email?.toLowerCase() || undefined
  return name === 'firstName' || name === 'lastName' ? json?.[name] : undefined
}

export function ownAttribute(user: Subject, name: string): readonly string[] {
  const builtIn = builtInAttribute(user, name)
  return builtIn === undefined ? valuesIn(user.json?.attributes, name) : [builtIn]
}

function ofGroup(group: Group | undefined, name: string, aggregates: boolean): string[] {
  if (!group) return []
  const own = valuesIn(group.json.attributes, name)
  return inHashOrder(
    own.length === 0 || aggregates ? [...own, ...ofGroup(group.parent, name, aggregates)] : own,
  )
}

/** The user's own values; failing those, or beside them if it `aggregates`, those of their groups and of their parents. */
export function attributeOf(
  realm: RealmModel,
  user: Subject,
  name: string,
  aggregates: boolean,
): readonly string[] {
  const own = ownAttribute(user, name)
  if ((own.length > 0 && !aggregates) || !realm.groupAttributes.has(name))
    return aggregates ? inHashOrder(own) : own
  const groups = user.groups
    .flatMap((path) => realm.groups.get(path) ?? [])
    .sort((one, other) => (one.json.name < other.json.name ? -1 : 1))
  const inherited = groups.map((group) => ofGroup(group, name, aggregates))
  return aggregates
    ? inHashOrder([...own, ...inherited.flat()])
    : (inherited.find(({ length }) => length > 0) ?? [])
}

/** What the User Property mapper reads. */
export function propertyOf(user: Subject, id: string, given: string): string | undefined {
  const name = given.charAt(0).toLowerCase() + given.slice(1)
  if (name === 'id') return id
  if (name === 'emailVerified' || name === 'enabled')
    return String(user.json?.[name] ?? name === 'enabled')
  return name === 'createdTimestamp' ? user.json?.createdTimestamp : builtInAttribute(user, name)
}
