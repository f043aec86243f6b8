// `realmgate who`. It lists who can call one route of the target, which is the app that the command
// inspects.
import { describePolicy, findRoute, hasHooks } from '../analysis/find-route.js'
import { needsOf } from './needs.js'
import { describeSource } from './sources.js'
import { findCallers, policyForUrl, whyNobodyCalls, type WhoRow } from './who.js'
import { findObtainers, type ObtainerRow } from './who-obtains.js'
import { createStepUpFinder, stepUpsOf } from '../analysis/step-up.js'
import { show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import { parseCommandLine, type Command } from '../cli/command.js'
import { loadRealmTarget, REALM_FLAGS, REALM_HELP } from '../cli/realm-flags.js'
import { notesOn, printProblems } from '../cli/realm-notes.js'
import { APP_FLAGS, APP_HELP, noteIfDemoRoutes } from '../cli/target.js'
import { colourize, printJson, statusColour, summarizeNames } from '../cli/terminal.js'

const MAX_NAMES_LENGTH = 400

export const command: Command = {
  help: `Usage: realmgate who "<METHOD> <URL>" --realm <realm> [--user <name>] [flags]

Lists who can call a route, through which client, and by which group, role and composite role.
Then lists who can obtain access: through a provider, an attribute that they can edit, or as an administrator.

${REALM_HELP}
  --user <name>         Only this user or service account, with the reason if they are refused
${APP_HELP}
  --json                Print JSON, with every name`,

  async run(args) {
    const { values: flags, positionals } = parseCommandLine(
      args,
      { ...APP_FLAGS, ...REALM_FLAGS, user: { type: 'string' }, json: { type: 'boolean' } },
      2,
    )
    if (positionals.length === 0) {
      throw new InputError('who needs a route, such as "GET /admin/something"')
    }
    if (flags.realm === undefined) throw new InputError('who needs --realm')
    const target = await loadRealmTarget(flags.realm, flags)
    const { realmModel } = target.simulations[0]
    noteIfDemoRoutes(flags)
    // An unquoted method and path arrive as two arguments.
    const route = findRoute(target.registrations, positionals.join(' '), 'who')
    const label = `${route.method} ${route.pathLabel}`
    const simulation = target.simulations.find(
      ({ registration }) => registration === route.registration,
    )
    if (!simulation) {
      throw new InputError(
        `${show(label)} is guarded by an instance of the plugin that does not trust the realm ${show(realmModel.name)}`,
      )
    }
    if (
      flags.user !== undefined &&
      !realmModel.users.some(({ username }) => username === flags.user?.toLowerCase())
    ) {
      throw new InputError(
        [`the realm has no user ${show(flags.user)}.`, ...notesOn(target)].join(' '),
      )
    }
    const hasErrors = printProblems(realmModel)

    const policy = policyForUrl(route)
    const isPublic = policy.mode === 'public' || policy.mode === 'optional'
    const callers =
      isPublic && flags.user === undefined ? [] : findCallers(simulation, policy, flags.user)
    const obtainable = findObtainers(simulation, policy, callers, flags.user)
    const whyNobody =
      isPublic || callers.length > 0 || flags.user !== undefined
        ? undefined
        : whyNobodyCalls(simulation, policy)
    const waysOf = createStepUpFinder(realmModel)
    const notes = [
      ...stepUpsOf(policy.requirements)
        .filter(
          ({ acr }) =>
            acr &&
            simulation.callingClients().every((client) => waysOf(client, { acr }).length === 0),
        )
        .map(
          ({ acr = [] }) =>
            `No flow reaches the acr ${acr.map(show).join(' or ')}, so nobody can meet that condition.`,
        ),
      ...(hasHooks(policy)
        ? ['The app has hooks of its own on this route, which may refuse more callers.']
        : []),
      ...needsOf(policy)
        .flatMap((need) => ('alias' in need ? (need.alias ?? []) : []))
        .filter((alias) => !realmModel.organizations.some((each) => each.alias === alias))
        .map((alias) => `The realm lists no organization ${show(alias)}.`),
      ...(isPublic ? [] : notesOn(target)),
    ]
    const access = describePolicy(policy)
    if (flags.json) {
      printJson({
        realm: realmModel.name,
        route: label,
        access,
        public: isPublic,
        callers,
        whyNobody,
        obtainable,
        notes,
      })
    } else {
      console.log(colourize(`${label} in the realm ${realmModel.name}: ${access}`, 'bold'))
      if (isPublic) console.log(`\n${colourize('Anyone can call it, without a token.', 'yellow')}`)
      else if (callers.length === 0) {
        console.log(
          `\n${whyNobody ? colourize(`Nobody can call it, since ${whyNobody.join(', and ')}.`) : 'No client issues tokens to them.'}`,
        )
      }
      for (const row of callers) console.log(`\n${formatRow(row)}`)
      if (obtainable.length > 0) console.log(`\n${colourize('Who can obtain access', 'bold')}`)
      for (const row of obtainable) console.log(`\n${formatObtainers(row)}`)
      for (const note of notes) console.log(`\n${colourize(note)}`)
    }
    return hasErrors ? 1 : 0
  },
}

function describeSubject({ kind, names }: ObtainerRow | WhoRow): string {
  const listed = summarizeNames(names, MAX_NAMES_LENGTH)
  switch (kind) {
    case 'role':
      return `anyone with the role ${listed}`
    case 'group':
      return `any member of ${listed}`
    case 'user':
    case 'disabled user':
      return `${kind}${names.length > 1 ? 's' : ''} ${listed}`
    case 'service account':
      return listed
    default:
      return describeSource(kind, listed)
  }
}

const withDetails = (heading: string, lines: readonly string[]): string =>
  [heading, ...lines.map((line) => `  ${colourize(line)}`)].join('\n')

function formatRow(row: WhoRow): string {
  const { clients, status, reasons, conditions } = row
  return withDetails(
    `${colourize(`${describeSubject(row)}, through ${summarizeNames(clients, MAX_NAMES_LENGTH)}:`)} ${colourize(String(status), statusColour(status))}`,
    [...reasons, ...conditions.map((condition) => `only with: ${condition}`)],
  )
}

function formatObtainers(row: ObtainerRow): string {
  const how = row.clients
    ? `through ${summarizeNames(row.clients, MAX_NAMES_LENGTH)}`
    : 'as an administrator'
  return withDetails(colourize(`${describeSubject(row)}, ${how}`), row.reasons)
}
