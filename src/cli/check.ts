import { limitsOf } from '../inspect/file-limits.js'
import { checkLive, type LiveReport } from '../inspect/live-checks.js'
import { needsOf } from '../inspect/needs.js'
import { error, warning, type Problem } from '../inspect/problem.js'
import { checkFit } from '../inspect/realm-checks.js'
import { checkRisks } from '../inspect/realm-risks.js'
import { toList } from '../lib/list.js'
import { show } from '../lib/show.js'
import { InputError } from '../lib/text-file.js'
import type { Registration } from '../registration.js'
import { BootError, parseCall, type Command } from './command.js'
import { loadRealmTarget, REALM_FLAGS, REALM_HELP, type RealmTarget } from './realm-flags.js'
import { loadTarget, sayWhoseRoutes, TARGET_FLAGS, TARGET_HELP } from './target.js'
import { paint, printJson } from './terminal.js'

export const command: Command = {
  help: `Usage: realmgate check [--realm <export>] [flags]

With --realm: checks that the realm can give tokens for every route, and warns of risky settings. No server is needed.
Without it: checks the live server for reachability, TLS, its issuer, usable keys and clock drift.
With KEYCLOAK_WATCH or the watch option, both also check that the events are on and may be read.

${REALM_HELP}
  --ignore <code>       Leave out the warnings with this code; repeat it, or separate codes by commas
${TARGET_HELP}`,

  async run(args) {
    const { values: flags } = parseCall(args, {
      ...TARGET_FLAGS,
      ...REALM_FLAGS,
      ignore: { type: 'string', multiple: true },
    })
    const ignored = toList(flags.ignore).flatMap((codes) => codes.split(','))
    const work =
      flags.realm === undefined
        ? loadTarget(flags).then(checkServers)
        : loadRealmTarget(flags.realm, flags).then(checkRealm)
    const { passed, problems: found } = await work.catch((thrown: unknown): LiveReport => {
      if (!(thrown instanceof BootError)) throw thrown
      return {
        passed: [],
        problems: [error('boot_failed', 'The app does not boot', thrown.message)],
      }
    })
    if (flags.realm !== undefined) sayWhoseRoutes(flags)
    const kept = found.filter(({ level, code }) => level === 'error' || !ignored.includes(code))
    const problems = [...new Map(kept.map((problem) => [problem.message, problem])).values()].sort(
      (one, other) => one.level.localeCompare(other.level),
    )
    const errors = problems.filter(({ level }) => level === 'error').length
    const ok = (flags.strict ? problems.length : errors) === 0
    if (flags.json) printJson({ ok, passed, problems })
    else print(passed, problems, errors)
    return ok ? 0 : 1
  },
}

async function checkServers(registrations: readonly Registration[]): Promise<LiveReport> {
  const reports = await Promise.all(
    registrations.flatMap((each) =>
      [...new Map(each.realms.configured.map((realm) => [realm.keys, realm])).values()].map(
        (realm) => checkLive(realm, each),
      ),
    ),
  )
  const setup = setupProblems(registrations)
  if (reports.length === 0 && setup.length === 0)
    throw new InputError(
      'the app has only tenants. To check one, leave out --app and give its --issuer',
    )
  return {
    passed: reports.flatMap(({ passed }) => passed),
    problems: [...setup, ...reports.flatMap(({ problems }) => problems)],
  }
}

function setupProblems(registrations: readonly Registration[]): Problem[] {
  return registrations.flatMap(({ warnings }) =>
    warnings.all.map(({ code, message, fix }) => warning(code, message, fix)),
  )
}

function checkRealm({ registrations, simulations, otherIssuer }: RealmTarget): LiveReport {
  const { model } = simulations[0]
  const problems = simulations.flatMap((simulation) => {
    const needs = needsOf(simulation)
    return [...checkFit(simulation, needs), ...checkRisks(model, needs.roles)]
  })
  problems.push(...limitsOf(model), ...setupProblems(registrations))
  if (otherIssuer !== undefined) {
    problems.push(
      warning(
        'realm_name',
        `The file holds the realm ${show(model.name)}, and the issuer is ${otherIssuer}`,
        'Check that this is the right file; letter case counts.',
      ),
    )
  }
  return {
    passed: problems.some(({ level }) => level === 'error')
      ? []
      : [`The realm ${show(model.name)} can give tokens for the routes`],
    problems,
  }
}

function print(passed: readonly string[], problems: readonly Problem[], errors: number): void {
  for (const line of passed) console.log(`${paint('ok     ', 'green')}  ${paint(line)}`)
  for (const { level, code, message, fix } of problems) {
    console.log(
      `${paint(level.padEnd(7), level === 'error' ? 'red' : 'yellow')}  ${paint(message)} ${paint(`[${code}]`, 'dim')}`,
    )
    for (const line of code === 'boot_failed' ? fix.split('\n') : [fix])
      console.log(`         ${paint(line)}`)
  }
  const count = (number: number, noun: string): string =>
    `${number} ${noun}${number === 1 ? '' : 's'}`
  console.log(`\n${count(errors, 'error')}, ${count(problems.length - errors, 'warning')}`)
}
