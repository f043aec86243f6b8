// Looks up the user attributes and properties that protocol mappers put into tokens. A mapper with
// "Multivalued" off writes only the first value, so the order of values matters. Where Keycloak
// collects values in a Java HashSet, `inHashSetOrder` reproduces that set's order.
import { toList } from '../../lib/list.js'
import { inHashSetOrder } from './claim-values.js'
import type { Group, UserAssignments, RealmModel } from './model.js'
import type { MapperJson, UserJson } from './representation.js'

/**
 * The user that a token is issued for. The CLI and the test issuer also make up users who are not
 * in the realm file, such as a user with just one role. A made-up user has no `json`.
 */
export type TokenUser = UserAssignments & {
  readonly username?: string
  readonly json?: UserJson
  readonly serviceAccountOf?: string
}

const attributeValues = (attributes: UserJson['attributes'], name: string): string[] =>
  toList(attributes && Object.hasOwn(attributes, name) ? attributes[name] : undefined).filter(
    (value) => value !== undefined,
  )

/** Returns a field of the user, such as `email`, that mappers can also read as an attribute. */
function builtInAttribute({ username, json }: TokenUser, name: string): string | undefined {
  if (name === 'username') return username
  if (name === 'email') return json?.email?.toLowerCase() || undefined
  return name === 'firstName' || name === 'lastName' ? json?.[name] : undefined
}

/** Returns the values that are set on the user, without those inherited from groups. */
export function directAttributeOf(user: TokenUser, name: string): readonly string[] {
  const builtIn = builtInAttribute(user, name)
  return builtIn === undefined ? attributeValues(user.json?.attributes, name) : [builtIn]
}

/**
 * Returns a group's values for an attribute. If the group has none, they come from the nearest
 * ancestor that has some. With `aggregate`, returns the values of the group and all its ancestors.
 */
function groupAttributeOf(group: Group | undefined, name: string, aggregate: boolean): string[] {
  if (!group) return []
  const direct = attributeValues(group.json.attributes, name)
  return inHashSetOrder(
    direct.length === 0 || aggregate
      ? [...direct, ...groupAttributeOf(group.parent, name, aggregate)]
      : direct,
  )
}

/**
 * Returns the user's direct values, or else the values inherited from the user's groups and their
 * parents. With `aggregate` (a mapper's "Aggregate attribute values"), returns the direct and the
 * inherited values together.
 */
export function attributeOf(
  realm: RealmModel,
  user: TokenUser,
  name: string,
  aggregate: boolean,
): readonly string[] {
  const direct = directAttributeOf(user, name)
  if ((direct.length > 0 && !aggregate) || !realm.groupAttributeNames.has(name)) {
    return aggregate ? inHashSetOrder(direct) : direct
  }
  // Without `aggregate`, only one group supplies the values. The groups are sorted by name, and the
  // first one that has a value is used.
  const groups = user.groups
    .flatMap((path) => realm.groups.get(path) ?? [])
    .sort((a, b) => (a.json.name < b.json.name ? -1 : 1))
  const inherited = groups.map((group) => groupAttributeOf(group, name, aggregate))
  return aggregate
    ? inHashSetOrder([...direct, ...inherited.flat()])
    : (inherited.find(({ length }) => length > 0) ?? [])
}

/** Returns the value that Keycloak's User Property mapper would read. */
export function propertyOf(user: TokenUser, userId: string, property: string): string | undefined {
  const name = property.charAt(0).toLowerCase() + property.slice(1)
  if (name === 'id') return userId
  if (name === 'emailVerified') return String(user.json?.emailVerified ?? false)
  if (name === 'enabled') return String(user.json?.enabled ?? true)
  return name === 'createdTimestamp' ? user.json?.createdTimestamp : builtInAttribute(user, name)
}

/** Whether a User Attribute mapper has "Aggregate attribute values" on. */
export const aggregatesValues = (config: NonNullable<MapperJson['config']>): boolean =>
  config['aggregate.attrs']?.toLowerCase() === 'true'
