import { checkAdminScopeIntact } from './admin-scope-checks.js'
import { checkBrowserClients } from './browser-checks.js'
import { checkAuthenticator } from './client-checks.js'
import { checkFileLimits } from '../analysis/realm-file-checks.js'
import { checkLiveServer, type CheckReport } from './live-checks.js'
import { collectRouteNeeds } from '../analysis/route-needs.js'
import { error, warning, type Problem } from '../analysis/check-problem.js'
import { checkCompatibility } from './realm-checks.js'
import { checkRisks } from './realm-risks.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import { BootError, parseCommandLine, type Command } from '../cli/command.js'
import { readVariables } from '../cli/environment.js'
import { loadRealmTarget, REALM_FLAGS, REALM_HELP, type RealmTarget } from '../cli/realm-flags.js'
import { noteUnfilledSecrets } from '../cli/realm-notes.js'
import {
  loadTarget,
  noteIfDemoRoutes,
  TARGET_FLAGS,
  TARGET_HELP,
  type TargetFlags,
} from '../cli/target.js'
import { colourize, pluralize, printJson, printNote } from '../cli/terminal.js'

export const command: Command = {
  help: `Usage: realmgate check [--realm <realm>] [flags]

With --realm: checks that the realm can issue tokens for every route, and warns of risky settings. A file needs no server.
Without it: checks the live server for reachability, TLS, its issuer, usable keys, the clients' credentials and clock drift.
With KEYCLOAK_WATCH or the watch option, both also check that the realm saves events and the API may read them.

${REALM_HELP}
  --ignore <code>       Leave out the warnings with this code; repeat it, or separate codes by commas
${TARGET_HELP}`,

  async run(args) {
    const { values: flags } = parseCommandLine(args, {
      ...TARGET_FLAGS,
      ...REALM_FLAGS,
      ignore: { type: 'string', multiple: true },
    })
    const ignoredCodes = toList(flags.ignore).flatMap((codes) => codes.split(','))
    const pendingReport =
      flags.realm === undefined
        ? checkServers(flags)
        : loadRealmTarget(flags.realm, flags).then(checkRealmFile)
    const { passed, problems: allProblems } = await pendingReport.catch(
      (thrown: unknown): CheckReport => {
        if (!(thrown instanceof BootError)) throw thrown
        return {
          passed: [],
          problems: [error('boot_failed', 'The app does not boot', thrown.message)],
        }
      },
    )
    if (flags.realm !== undefined) noteIfDemoRoutes(flags)
    const reported = allProblems.filter(
      ({ level, code }) => level === 'error' || !ignoredCodes.includes(code),
    )
    // Drop problems with a duplicate message, and list errors before warnings.
    const problems = [
      ...new Map(reported.map((problem) => [problem.message, problem])).values(),
    ].sort((a, b) => a.level.localeCompare(b.level))
    const errorCount = problems.filter(({ level }) => level === 'error').length
    const ok = (flags.strict ? problems.length : errorCount) === 0
    if (flags.json) printJson({ ok, passed, problems })
    else printReport(passed, problems, errorCount)
    if (!flags.json && flags.realm === undefined) {
      console.log(
        "The realm's roles and clients were not checked. For those, add --realm <issuer URL>.",
      )
    }
    return ok ? 0 : 1
  },
}

/** Checks the live servers. A realm with several issuer URLs is checked only once. */
async function checkServers(flags: TargetFlags): Promise<CheckReport> {
  // The configured credentials belong to the configured issuer, and must not go to another server.
  const { KEYCLOAK_ISSUER: configured } = readVariables()
  const isOtherIssuer = Boolean(configured && flags.issuer && configured !== flags.issuer)
  if (isOtherIssuer) {
    console.error('note: --issuer differs from KEYCLOAK_ISSUER, so no credential is checked.')
  }
  const registrations = await loadTarget(flags)
  const reports = await Promise.all(
    registrations.flatMap((registration) => {
      // Each issuer URL of a realm has its own entry, and those entries share one set of keys.
      const realmsByKeySet = new Map(
        registration.realms.configured.map((realm) => [realm.keys, realm]),
      )
      return [...realmsByKeySet.values()].map((realm) =>
        checkLiveServer(realm, registration, !isOtherIssuer),
      )
    }),
  )
  // An app without configured realms has only tenants.
  if (reports.length === 0) {
    throw new InputError(
      'the app has no fixed issuer, only tenants.resolve. To check a tenant, leave out --app and pass its --issuer',
    )
  }
  return {
    passed: reports.flatMap(({ passed }) => passed),
    problems: reports.flatMap(({ problems }) => problems),
  }
}

function checkRealmFile({
  simulations,
  mismatchedIssuer,
  hasPlaceholderSecret,
}: RealmTarget): CheckReport {
  // All simulations are built from the same realm file.
  const { realmModel } = simulations[0]
  noteUnfilledSecrets(realmModel)
  if (realmModel.json.live?.hidesSecrets) {
    printNote(
      'note: every client secret is shown as stars, as from Keycloak 26.8 on, so none was checked. On an older version, the stars are the secrets themselves.',
    )
  }
  const problems = simulations.flatMap((simulation) => {
    const needs = collectRouteNeeds(simulation)
    const { client } = simulation.trustedRealm
    return [
      ...checkCompatibility(simulation, needs),
      ...(client && !hasPlaceholderSecret ? checkAuthenticator(realmModel.json, client.label) : []),
      ...checkBrowserClients(simulation),
      ...checkRisks(realmModel, needs.roles),
    ]
  })
  problems.push(...checkFileLimits(realmModel), ...checkAdminScopeIntact(realmModel))
  if (mismatchedIssuer !== undefined) {
    problems.push(
      warning(
        'realm_name',
        `${realmModel.json.live ? '--realm names' : 'The file contains'} the realm ${show(realmModel.name)}, but the issuer is ${mismatchedIssuer}`,
        'Check that --realm names the right file. Realm names are case-sensitive.',
      ),
    )
  }
  return {
    passed: problems.some(({ level }) => level === 'error')
      ? []
      : [`The realm ${show(realmModel.name)} can issue tokens for the routes`],
    problems,
  }
}

function printReport(
  passed: readonly string[],
  problems: readonly Problem[],
  errorCount: number,
): void {
  for (const line of passed) console.log(`${colourize('ok     ', 'green')}  ${colourize(line)}`)
  for (const { level, code, message, fix } of problems) {
    console.log(
      `${colourize(level.padEnd(7), level === 'error' ? 'red' : 'yellow')}  ${colourize(message)} ${colourize(`[${code}]`, 'dim')}`,
    )
    // The fix of `boot_failed` is the boot error, which can have several lines. In any other fix,
    // `colourize` escapes a line break.
    for (const line of code === 'boot_failed' ? fix.split('\n') : [fix]) {
      console.log(`         ${colourize(line)}`)
    }
  }
  console.log(
    `\n${pluralize(errorCount, 'error')}, ${pluralize(problems.length - errorCount, 'warning')}`,
  )
}
