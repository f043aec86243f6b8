// What a reader must know beside an answer about a realm: what the answer leaves out or assumes.
import { checkFileLimits, unexaminedClientNotes } from '../analysis/realm-file-checks.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import { flowTestsOf } from '../../realm/model/flows.js'
import { NONE, WORKFLOWS } from '../../realm/model/unexamined.js'
import { hasPeople, type RealmModel } from '../../realm/model/model.js'
import { findUnfilledVariable } from '../../realm/model/placeholders.js'
import type { RealmTarget } from './realm-flags.js'
import { printNote } from './terminal.js'

export function federationNote({ json, providers }: RealmModel): string | undefined {
  const names = providers.filter(({ kind }) => kind === 'directory').map(({ name }) => show(name))
  if (names.length === 0) return undefined
  const directories = `Users also live in a directory, such as LDAP (${names.join(', ')}).`
  return json.live
    ? `${directories} Only those whom Keycloak can list are shown.`
    : `${directories} A file cannot be checked against it, so its list of users, and of their roles and groups, is incomplete.`
}

/** Names what can grant access and is beyond every answer. */
export function unexaminedNote(models: readonly RealmModel[]): string {
  const names = new Set([
    ...models.flatMap(({ unexamined }) =>
      [...unexamined].filter(([, digest]) => digest !== NONE).map(([name]) => name),
    ),
    ...models.flatMap(({ json, providers }) =>
      flowTestsOf(json, providers).map(({ alias }) => `whom the flow ${show(alias)} refuses`),
    ),
    WORKFLOWS,
    "the master realm's administrators",
    'who has or can guess a credential, an invitation or a linked account',
  ])
  return `Not examined: ${[...names].join('; ')}.`
}

export function notesOn({ simulations, mismatchedIssuer }: RealmTarget): string[] {
  const { realmModel: model } = simulations[0]
  const { live } = model.json
  return [
    mismatchedIssuer !== undefined &&
      `The issuer is ${mismatchedIssuer}. ${live ? 'The realm that was read is assumed to be like that one' : 'This file is assumed to describe that realm'}.`,
    !hasPeople(model) &&
      (live
        ? 'No users were found in the realm.'
        : 'The file has no users, as is usual for an export from the console.'),
    !model.clients.some(({ signsUsersIn }) => signsUsersIn) &&
      'No client of the realm signs users in.',
    federationNote(model),
    ...simulations.flatMap(unexaminedClientNotes),
    unexaminedNote([model]),
  ].filter((note) => typeof note === 'string')
}

/** Prints what makes the model unreliable. Returns whether there is an error. */
export function printProblems(model: RealmModel, prefix = ''): boolean {
  const problems = checkFileLimits(model)
  for (const { level, code, message, fix } of problems) {
    printNote(`${level}: ${prefix}${message}. ${fix} [${code}]`)
  }
  return problems.some(({ level }) => level === 'error')
}

export function warnOfPlaceholders(variables: readonly string[]): void {
  if (variables.length === 0) return
  printNote(
    `warning: set ${variables.join(', ')} where the file is imported. Keycloak makes an unfilled placeholder the secret itself, and an import in the console fills none. "realmgate check --realm <issuer URL>" finds such a secret.`,
  )
}

export const SECRETS_FLAG = { 'secrets-from-env': { type: 'boolean' } } as const

export const SECRETS_HELP = `  --secrets-from-env    Write each client's secret as a placeholder, which --import-realm fills from Keycloak's
                        environment. Without it the file has no secret, and Keycloak generates one`

/** This is no finding of `check`, since a file is usually checked without its secrets. */
export function noteUnfilledSecrets({ json }: RealmModel): void {
  warnOfPlaceholders([
    ...new Set(
      toList(json.clients).flatMap(({ secret }) => findUnfilledVariable(secret ?? '') ?? []),
    ),
  ])
}
