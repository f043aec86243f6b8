// Reads a realm's user profile, which says who may see and edit each user attribute.
import { isObject, type Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { parseList } from './authorization.js'
import { digestOf } from './configs.js'
import { parseVersion } from './legacy.js'
import type { RealmJson } from './representation.js'

export const USER_PROFILE = 'org.keycloak.userprofile.UserProfileProvider'
export const USER_PROFILE_KEY = 'kc.user.profile.config'
export const BUILT_IN_ATTRIBUTES = ['username', 'email', 'firstName', 'lastName']
/** Keycloak 24, as `parseVersion` encodes it. Before it, users could set any attribute. */
const USER_PROFILE_SINCE = 2400

/** Returns the profile that the file declares. keycloak-config-cli has a field of its own for it. */
export function declaredProfileOf({
  components,
  userProfile,
}: Pick<RealmJson, 'components' | 'userProfile'>): Json | undefined {
  const { config = {} } = components?.[USER_PROFILE]?.[0] ?? {}
  const pieces = Object.keys(config)
    .filter((key) => key === USER_PROFILE_KEY || /^config-piece-\d+$/.test(key))
    .sort((a, b) => a.localeCompare(b, 'en', { numeric: true }))
  const [profile = userProfile] = parseList(pieces.flatMap((key) => toList(config[key])).join(''))
  return isObject(profile) ? profile : undefined
}

const findAttribute = (profile: Json | undefined, name: string): Json | undefined =>
  toList(profile?.attributes)
    .filter(isObject)
    .find((each) => each.name === name)

/** Returns `undefined` for an attribute that the profile does not declare. */
function rolesThatMay(
  profile: Json | undefined,
  name: string,
  actions: readonly string[],
): unknown[] | undefined {
  const attribute = findAttribute(profile, name)
  const permissions = isObject(attribute?.permissions) ? attribute.permissions : {}
  return attribute && actions.flatMap((action) => toList(permissions[action]))
}

/** Differs whenever the limits on the values that users can choose do. Keycloak's own are left out. */
export function validationsOf(json: RealmJson, name: string): string {
  const { validations, multivalued } = findAttribute(declaredProfileOf(json), name) ?? {}
  const own = Object.entries(isObject(validations) ? validations : {}).filter(
    ([id]) => !BUILT_IN_ATTRIBUTES.includes(name) || ['options', 'pattern'].includes(id),
  )
  return digestOf([Object.fromEntries(own), multivalued === true])
}

/** Whether users can choose the attribute's value, when they register or in their account. */
export function isEditableByUsers(json: RealmJson, name: string): boolean {
  if (name === 'username') {
    return json.editUsernameAllowed === true || json.registrationAllowed === true
  }
  const profile = declaredProfileOf(json)
  const editors = rolesThatMay(profile, name, ['edit'])
  if (editors) return editors.includes('user') || (name === 'email' && editors.length === 0)
  const isFromBeforeProfiles =
    (parseVersion(json.keycloakVersion) ?? Infinity) < USER_PROFILE_SINCE &&
    json.attributes?.userProfileEnabled !== 'true'
  return (
    (!profile && BUILT_IN_ATTRIBUTES.includes(name)) ||
    name === 'locale' ||
    isFromBeforeProfiles ||
    profile?.unmanagedAttributePolicy === 'ENABLED'
  )
}

/**
 * The admin API silently leaves out an attribute that the profile does not show to admins. It also
 * shows a default value as if the user had it, which a token does not.
 */
export function isVisibleToAdmins(profile: Json | undefined, name: string): boolean {
  if (findAttribute(profile, name)?.defaultValue) return false
  return (
    rolesThatMay(profile, name, ['view', 'edit'])?.includes('admin') ??
    profile?.unmanagedAttributePolicy !== undefined
  )
}
