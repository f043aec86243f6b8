// What `realmgate dev` tells its user: where to go, and whom to sign in as.
import { describeRole } from '../../access/describe.js'
import { toList } from '../../lib/list.js'
import { OPTIONAL_SCOPES } from '../../realm/model/built-ins.js'
import { hasOrganizationMapper } from '../../realm/model/token-simulation.js'
import type { RealmModel, User } from '../../realm/model/model.js'
import type { DevSignIn } from '../../service/docs.js'
import { LAUNCHED_ADMIN } from '../../testing/keycloak/launcher.js'
import { passwordOf } from '../../testing/realm-copy.js'
import { appRolesOf, describeMemberships } from '../../testing/app-roles.js'
import { sampleClientOf, type SampleCall } from './inspection.js'
import type { DevRealm } from './realm.js'
import { escapeControlChars, summarizeNames } from '../cli/terminal.js'

const MAX_LISTED_USERS = 10

export interface Banner {
  readonly realm: DevRealm
  /** The first is the one that the app is told of. */
  readonly issuers: readonly string[]
  readonly appUrl: string
  readonly kind: 'demo' | 'routes' | 'app'
  /** Only a real Keycloak has an administrator. */
  readonly adminPassword: string | undefined
  readonly sample: SampleCall
  /** The inherited variables that the app does not see. */
  readonly overridden: readonly string[]
}

const peopleOf = ({ users }: RealmModel): User[] =>
  users.filter(
    ({ serviceAccountOf, json }) => serviceAccountOf === undefined && json.enabled === true,
  )

const hasNameAsPassword = ({ username, json }: User): boolean => passwordOf(json) === username

const passwordHelp = (people: readonly User[]): string =>
  people.every(hasNameAsPassword)
    ? 'The password is the name.'
    : 'The password is the one in the realm file, or else the name.'

/** Swagger UI prefers a public client. */
export function swaggerSignIn({ copy, loginClients }: DevRealm, isKeycloak: boolean): DevSignIn {
  const candidates = loginClients.filter(({ flows }) => flows.code)
  const client = candidates.find(({ json }) => json.publicClient === true) ?? candidates[0]
  const people = peopleOf(copy)
  // A backtick would end the Markdown code span.
  const names = people
    .slice(0, MAX_LISTED_USERS)
    .map(({ username }) => `\`${username.replace(/[`\s]/g, ' ')}\``)
  return {
    clientId: client?.id,
    clientSecret: client?.json.secret,
    scopes: toList(client?.optionalScopes)
      .filter((scope) =>
        hasOrganizationMapper(scope)
          ? copy.organizations.length > 0
          : !OPTIONAL_SCOPES.includes(scope.name),
      )
      .map((scope) => (hasOrganizationMapper(scope) ? `${scope.name}:*` : scope.name)),
    help: `Sign in as one of these users: ${names.join(', ')}. ${isKeycloak ? passwordHelp(people) : 'No password is needed.'}`,
  }
}

export function formatBanner(banner: Banner): string {
  const { realm, issuers, appUrl, kind, adminPassword, overridden } = banner
  const isKeycloak = adminPassword !== undefined
  const people = peopleOf(realm.copy)
  const listed = people.slice(0, MAX_LISTED_USERS)
  const nameWidth = Math.max(...listed.map(({ username }) => username.length))
  const userLines = listed.map(
    (user) =>
      `${user.username.padEnd(nameWidth)}  ${summarizeNames([...appRolesOf(realm.copy, user).map(describeRole), ...describeMemberships(user)]) || 'no roles'}`,
  )
  const rows: Array<[label: string, lines: Array<string | false | undefined>]> = [
    [kind === 'app' ? 'App' : 'API', [appUrl]],
    ['Docs', [kind !== 'app' && `${appUrl}/docs`]],
    ['Issuer', [...issuers]],
    [
      'Console',
      [
        isKeycloak &&
          `${new URL(issuers[0] ?? '').origin}/admin (${LAUNCHED_ADMIN.username} / ${adminPassword})`,
      ],
    ],
    ['Audience', [realm.audience ?? 'None. Give a client of the realm file an Audience mapper.']],
    [
      'Users',
      [
        ...userLines,
        people.length > listed.length && `and ${people.length - listed.length} more`,
        realm.hasSampleUsers && 'The realm file has no users, so these are made up.',
        people.length === 0
          ? 'None is enabled. Add one to the realm file, as "users": [{ "username": "ann", "enabled": true, "realmRoles": [] }]'
          : passwordHelp(people),
      ],
    ],
    [
      'Ignored',
      [overridden.length > 0 && `${overridden.join(', ')}, from your environment or .env`],
    ],
  ]
  const table = rows.flatMap(([label, lines]) =>
    lines
      .filter((line) => typeof line === 'string')
      .map((line, index) => `  ${(index === 0 ? label : '').padEnd(9)}${line}`),
  )
  const subject = kind === 'demo' ? 'Realmgate' : 'Your app'
  const heading = isKeycloak
    ? `${subject} is running on a temporary Keycloak, with a copy of the realm. It is for development only.`
    : `${subject} is running on a built-in TEST ISSUER. This is not Keycloak, and it is for development only.`
  return ['', heading, '', ...table, '', ...sampleCommands(banner)]
    .map(escapeControlChars)
    .join('\n')
}

const quoteForShell = (text: string): string =>
  /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`

/** No password or secret of the realm file is printed. */
function sampleCommands({
  realm: { copy, loginClients },
  issuers: [issuer],
  appUrl,
  kind,
  sample,
}: Banner): string[] {
  const client = sampleClientOf(loginClients)
  const people = peopleOf(copy)
  const user =
    people.find(({ username }) => username === (kind === 'demo' ? 'admin' : sample.username)) ??
    people[0]
  if (!client || !user) return []
  const { secret } = client.json
  const fields = {
    grant_type: 'password',
    client_id: client.id,
    ...(secret && { client_secret: secret === `${client.id}-secret` ? secret : 'THE_SECRET' }),
    username: user.username,
    password: hasNameAsPassword(user) ? user.username : 'THE_PASSWORD',
    ...(sample.scopes.length > 0 && { scope: sample.scopes.join(' ') }),
  }
  const form = Object.entries(fields).map(
    ([name, value]) => `-d ${quoteForShell(`${name}=${encodeURIComponent(value)}`)}`,
  )
  const paths = kind === 'demo' ? ['/admin/something', '/super-admin/something'] : [sample.path]
  return [
    'Paste these into another terminal.',
    '',
    ...(kind === 'demo' ? [`curl ${appUrl}/something`] : []),
    `TOKEN=$(curl -s ${quoteForShell(`${issuer}/protocol/openid-connect/token`)} ${form.join(' ')} | cut -d '"' -f 4)`,
    ...paths.map(
      (path) => `curl -H "Authorization: Bearer $TOKEN" ${quoteForShell(appUrl + path)}`,
    ),
    '',
  ]
}
