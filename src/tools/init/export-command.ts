// `realmgate export`.
import { InputError } from '../../lib/text-file.js'
import { exportRealm } from '../../realm/file/export.js'
import { toRealmFileText } from '../../realm/file/write.js'
import { parseCommandLine, type Command } from '../cli/command.js'
import { readVariables } from '../cli/environment.js'
import { createRealmLoader, REALM_FLAGS, REALM_HELP } from '../cli/realm-flags.js'
import {
  federationNote,
  printProblems,
  SECRETS_FLAG,
  SECRETS_HELP,
  warnOfPlaceholders,
} from '../cli/realm-notes.js'
import { printJsonText, printNote } from '../cli/terminal.js'

const LEFT_OUT =
  'ids, secrets, passwords, keys, mail, themes, and names and descriptions for display. It describes identity providers, user federation, client policies and admin permissions only in realm attributes, so an import does not create them'

export const command: Command = {
  help: `Usage: realmgate export --realm <realm> [--users] > realm.json

Prints what decides access in a realm, as a realm file to check in. The same realm gives the same bytes.
It is not a backup: it leaves out ${LEFT_OUT}.

${REALM_HELP}
  --users               Add the users, with their names and email addresses. Service accounts are always included
${SECRETS_HELP}`,

  async run(args) {
    const { values: flags } = parseCommandLine(args, {
      ...REALM_FLAGS,
      ...SECRETS_FLAG,
      users: { type: 'boolean' },
    })
    if (flags.realm === undefined) throw new InputError('export needs --realm')
    const includesUsers = flags.users === true
    const load = await createRealmLoader(flags.realm, flags['realm-name'])
    const { KEYCLOAK_ISSUER: issuer } = readVariables()
    const model = await load(issuer ? [issuer] : [], {
      readsUsers: includesUsers,
      needsBuiltInRoles: true,
      needsClaim: () => true,
    })
    const hasErrors = printProblems(model)
    const { json, secrets } = exportRealm(model, includesUsers, flags['secrets-from-env'])
    printJsonText(toRealmFileText(json))
    printNote(
      `note: this is not a backup. It leaves out ${includesUsers ? '' : 'users (see --users), '}${LEFT_OUT}.`,
    )
    const federation = includesUsers ? federationNote(model) : undefined
    if (federation) printNote(`note: ${federation}`)
    warnOfPlaceholders(secrets.names)
    return hasErrors ? 1 : 0
  },
}
