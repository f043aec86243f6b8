// A flow's conditions can refuse a sign-in, or skip a second factor, by a user's role or attribute.
// Flows are not run, so whoever differs in what one tests may gain any route.
import { getOrCreate } from '../../../lib/memoize.js'
import { show } from '../../../lib/show.js'
import { attributeOf } from '../../../realm/model/attributes.js'
import { flowTestsOf } from '../../../realm/model/flows.js'
import { nameOfProvider } from '../../../realm/model/providers.js'
import { parseDottedRole } from '../../../realm/model/roles.js'
import { isEditableByUsers } from '../../../realm/model/user-profile.js'
import { roleNeed } from '../needs.js'
import { describeChangedLinks, type Holder } from './causes.js'
import { settingChange, type Change } from './change.js'
import { candidatesOf } from './obtainable-changes.js'
import { toText, type Side } from './sides.js'

/** Returns who, other than an administrator, decides the attribute's value. */
const choosersOf = ({ realm }: Side, name: string): string[] => [
  ...(isEditableByUsers(realm.json, name) ? ['users'] : []),
  ...realm.providers
    .filter(({ mappers }) => mappers.some(({ attributes }) => attributes?.includes(name)))
    .map(nameOfProvider),
]

export function compareFlowConditions(before: Side, after: Side): Change[] {
  const tests = flowTestsOf(after.realm.json, after.realm.providers)
  if (tests.length === 0) return []
  const oldCandidates = candidatesOf(before)
  const changes = new Map<string, Change>()
  for (const [key, { kind, name, user }] of candidatesOf(after)) {
    // A new account is reported anyway. A new role or group is compared with having none.
    const oldUser =
      oldCandidates.get(key)?.user ?? (user.json ? undefined : { roles: [], groups: [] })
    if (!oldUser || kind === 'service account') continue
    const [old, current]: [Holder, Holder] = [
      { side: before, user: oldCandidates.get(key)?.user },
      { side: after, user },
    ]
    for (const { alias, roles, attributes } of tests) {
      // A condition can be negated, so a loss counts too.
      const ofRoles = roles
        .flatMap((role) => [...new Set([role, parseDottedRole(role)])].map(roleNeed))
        .filter((need) => before.chains.has(oldUser, need) !== after.chains.has(user, need))
        .flatMap((need) => describeChangedLinks(need, old, current, after.chains.has(user, need)))
      const ofAttributes = attributes
        .filter(
          (each) =>
            toText(attributeOf(before.realm, oldUser, each, true)) !==
            toText(attributeOf(after.realm, user, each, true)),
        )
        .map((each) => `their attribute ${show(each)} has changed`)
      if (ofRoles.length + ofAttributes.length === 0) continue
      const causes = [
        ...new Set([...ofRoles, ...ofAttributes]),
        `the flow ${show(alias)} tests that`,
      ]
      getOrCreate(changes, toText([kind, causes]), (): Change => ({
        type: 'unknown',
        kind,
        names: [],
        routes: [],
        causes,
      })).names.push(name)
    }
  }
  const ofChoosers = tests.flatMap(({ alias, attributes }) =>
    attributes.flatMap((name) =>
      choosersOf(after, name)
        .filter((chooser) => !choosersOf(before, name).includes(chooser))
        .map((chooser) =>
          settingChange(
            `${chooser} can now set the attribute ${show(name)}, and the flow ${show(alias)} tests that`,
          ),
        ),
    ),
  )
  for (const { names } of changes.values()) names.sort()
  return [...changes.values(), ...ofChoosers]
}
