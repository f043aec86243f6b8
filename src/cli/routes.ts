import { describeAccess } from '../access/describe.js'
import { effectiveAccess, type AccessSource, type Policy } from '../access/policy.js'
import { hasCheck } from '../access/requirement.js'
import { limitsOf } from '../inspect/file-limits.js'
import { routesOf, type FoundRoute } from '../inspect/find-route.js'
import { whoReachesWhat, type Reach } from '../inspect/access-matrix.js'
import type { Status } from '../inspect/simulation.js'
import { show } from '../lib/show.js'
import { InputError } from '../lib/text-file.js'
import { hasUserFederation } from '../realm-file/limits.js'
import { parseCall, type Command } from './command.js'
import { DEMO_AUDIENCE, DEMO_ISSUER } from './demo.js'
import { loadRealmTarget, REALM_FLAGS, REALM_HELP } from './realm-flags.js'
import { loadTarget, sayWhoseRoutes, TARGET_FLAGS, TARGET_HELP } from './target.js'
import { paint, printable, printJson, shorten, someOf, table, type Cell } from './terminal.js'

const MAX_ROWS_OF_A_KIND = 25
const COLUMNS_IN_A_TABLE = 4

export const command: Command = {
  help: `Usage: realmgate routes [--realm <export>] [--user <name>] [flags]

Lists each route's effective access. With --realm, also who can reach what: users, service accounts and roles,
with composites, groups, default roles and each client's scope mappings applied.

${REALM_HELP}
  --user <name>         Only this user or service account
${TARGET_HELP}`,

  async run(args) {
    const { values: flags } = parseCall(args, {
      ...TARGET_FLAGS,
      ...REALM_FLAGS,
      user: { type: 'string' },
    })
    if (flags.realm === undefined && flags.user !== undefined)
      throw new InputError('--user needs --realm')
    const target = flags.realm === undefined ? undefined : await loadRealmTarget(flags.realm, flags)
    const registrations =
      target?.registrations ??
      (await loadTarget(flags, { KEYCLOAK_ISSUER: DEMO_ISSUER, KEYCLOAK_AUDIENCE: DEMO_AUDIENCE }))
    const routes = registrations.flatMap(routesOf)
    const realm = target?.simulations[0].model
    const ofApp = registrations
      .flatMap(({ warnings }) => warnings.all)
      .map((each) => ({ level: 'warning', ...each }))
    const problems = [...ofApp, ...(realm ? limitsOf(realm) : [])]
    sayWhoseRoutes(flags)
    for (const { level, code, message, fix } of problems)
      console.error(printable(`${level}: ${message}. ${fix} [${code}]`))
    const exitCode = problems.some(({ level }) => level === 'error') ? 1 : 0
    const matrices = (target?.simulations ?? []).map((simulation): Matrix => {
      const columns = columnsOf(routesOf(simulation.registration))
      return {
        columns,
        rows: only(
          flags.user,
          whoReachesWhat(
            simulation,
            columns.map(({ policy }) => policy),
          ),
        ),
      }
    })
    if (flags.user !== undefined && matrices.every(({ rows }) => rows.length === 0))
      throw new InputError(`the realm has no user ${show(flags.user)} who can get a token`)

    if (flags.json) {
      printJson({
        routes: routes.map(({ method, path, policy, hasHooks }) => ({
          method,
          path,
          access: accessOf(policy),
          conditional: isConditional(policy),
          hasHooks,
          sources: policy.sources.map(describeSource),
        })),
        ...(realm && { realm: realm.name, callers: matrices.flatMap(callersOf) }),
      })
      return exitCode
    }
    console.log(routeTable(routes))
    if (!realm) return exitCode
    console.log(
      `\n${paint(`Who reaches the routes that are not public, in the realm ${realm.name}`, 'bold')}`,
    )
    for (const matrix of matrices) printMatrix(matrix)
    if (target.otherIssuer !== undefined)
      console.log(
        `\n${paint(`The issuer is ${target.otherIssuer}. This file is taken to be that realm.`, 'yellow')}`,
      )
    if (realm.users.every(({ serviceOf }) => serviceOf !== undefined))
      console.log('\nThe file has no users, as is usual for an export from the console.')
    if (!realm.clients.some(({ signsUsersIn }) => signsUsersIn))
      console.log('\nNo client of the realm signs users in.')
    if (hasUserFederation(realm))
      console.log(
        '\nUsers of a federated store, such as LDAP, are not in the file, and are not shown.',
      )
    return exitCode
  },
}

interface Column {
  readonly policy: Policy
  readonly routes: FoundRoute[]
}

interface Matrix {
  readonly columns: readonly Column[]
  readonly rows: readonly Reach[]
}

const accessOf = (policy: Policy): string => describeAccess(effectiveAccess(policy))
const isConditional = ({ requirements, asksPermissions, nameFunctions }: Policy): boolean =>
  asksPermissions || nameFunctions.length > 0 || requirements.some(hasCheck)
const describeSource = (source: AccessSource): string =>
  source.from === 'rule' ? `rule ${source.path}` : source.from
const nameOf = ({ method, path }: FoundRoute): string => `${method} ${path}`

function only(user: string | undefined, rows: Reach[]): Reach[] {
  const name = user?.toLowerCase()
  return name === undefined
    ? rows
    : rows
        .filter(({ kind, names }) => kind !== 'role' && names.includes(name))
        .map((row) => ({ ...row, names: [name] }))
}

/** Routes with the same access share a column. */
function columnsOf(routes: readonly FoundRoute[]): Column[] {
  const columns = new Map<string, Column>()
  for (const route of routes) {
    const key = JSON.stringify(effectiveAccess(route.policy), (_name, value: unknown) =>
      typeof value === 'function' ? 'check' : value,
    )
    const column = columns.get(key) ?? { policy: route.policy, routes: [] }
    column.routes.push(route)
    columns.set(key, column)
  }
  return [...columns.values()]
}

function callersOf({ columns, rows }: Matrix): object[] {
  return rows.map(({ statuses, ...caller }) => ({
    ...caller,
    statuses: Object.fromEntries(
      columns.flatMap(({ routes }, at) => routes.map((route) => [nameOf(route), statuses[at]])),
    ),
  }))
}

function routeTable(routes: readonly FoundRoute[]): string {
  const rows = new Map<string, { methods: string[]; cells: Cell[] }>()
  for (const { method, path, policy, hasHooks } of routes) {
    const access =
      accessOf(policy) +
      (isConditional(policy) ? ' (conditional)' : '') +
      (hasHooks ? " (and its scope's hooks)" : '')
    const cells: Cell[] = [
      path,
      policy.mode === 'public' ? [access, 'yellow'] : access,
      policy.sources.map(describeSource).join(', '),
    ]
    const row = rows.get(JSON.stringify(cells)) ?? { methods: [], cells }
    row.methods.push(method)
    rows.set(JSON.stringify(cells), row)
  }
  return table(
    ['METHOD', 'PATH', 'ACCESS', 'FROM'],
    [...rows.values()].map(({ methods, cells }) => [methods.join(', '), ...cells]),
  )
}

const cellOf = (status: Status | undefined): Cell => [
  String(status),
  status === 200 ? 'green' : typeof status === 'string' ? 'yellow' : 'dim',
]

function printMatrix({ columns, rows }: Matrix): void {
  const guarded = columns
    .map((column, at) => ({ ...column, at }))
    .filter(({ policy }) => policy.mode !== 'public')
  // A client that is not meant for this API would add a row of 401s for every caller.
  const isRefused = ({ statuses }: Reach): boolean =>
    guarded.every(({ at, policy }) => statuses[at] === 401 || policy.mode === 'deny')
  const useful = new Set(rows.filter((row) => !isRefused(row)).flatMap(({ clients }) => clients))
  const refused = [...new Set(rows.flatMap(({ clients }) => clients))].filter(
    (client) => !useful.has(client),
  )
  const seen = new Map<string, number>()
  const listed = rows.filter(
    ({ clients }) => useful.size === 0 || clients.some((client) => useful.has(client)),
  )
  const shown = listed.filter(
    ({ kind }) => (seen.set(kind, (seen.get(kind) ?? 0) + 1).get(kind) ?? 0) <= MAX_ROWS_OF_A_KIND,
  )

  for (let from = 0; from < guarded.length; from += COLUMNS_IN_A_TABLE) {
    const some = guarded.slice(from, from + COLUMNS_IN_A_TABLE)
    const headings = some.map(({ routes }) => {
      const [first = '', ...others] = routes
        .filter(({ method }, at) => method !== 'HEAD' || at === 0)
        .map(nameOf)
      return shorten(first, 30) + (others.length > 0 ? ` (+${others.length})` : '')
    })
    const hasWhy = shown.some(({ why }) => why)
    const cells = shown.map(({ kind, names, clients, statuses, why }) => [
      kind,
      someOf(names, 34),
      someOf(clients, 24),
      ...some.map(({ at }) => cellOf(statuses[at])),
      ...(hasWhy ? [why?.code ?? ''] : []),
    ])
    console.log(
      `\n${table(['KIND', 'WHO', 'THROUGH', ...headings, ...(hasWhy ? ['WHY 401'] : [])], cells)}`,
    )
  }
  if (guarded.some(({ routes }) => routes.filter(({ method }) => method !== 'HEAD').length > 1))
    console.log('\n(+n): and n more routes with the same access.')
  if (shown.length < listed.length)
    console.log(
      `\n${(listed.length - shown.length).toLocaleString('en')} more rows are left out. Use --user <name>, or --json for all.`,
    )
  if (refused.length > 0)
    console.log(`\n${paint(`Tokens of ${someOf(refused)} get 401 on all of these.`)}`)
  printReasons(rows)
}

/** One line for each cause of a 401, with the clients that it concerns. */
function printReasons(rows: readonly Reach[]): void {
  const byCode = new Map<string, { why: NonNullable<Reach['why']>; clients: Set<string> }>()
  for (const { why, clients } of rows)
    if (why)
      byCode.set(why.code, {
        why: byCode.get(why.code)?.why ?? why,
        clients: new Set([...(byCode.get(why.code)?.clients ?? []), ...clients]),
      })
  for (const { why, clients } of byCode.values()) {
    const detail =
      why.expected === undefined
        ? `Keycloak gives none for ${why.actual}`
        : `expected ${why.expected}, found ${why.actual}`
    console.log(
      `\n${paint(`401 ${why.code} through ${someOf([...clients])}: ${detail}.${why.hint === undefined ? '' : ` ${why.hint}`}`)}`,
    )
  }
}
