// `realmgate routes`. It prints the policy of each route in the target, which is the app that the
// command inspects. With a realm file, the command also prints the HTTP status that each caller (a
// user, service account or role) would get.
import type { AccessSource, Policy } from '../../access/policy.js'
import { readsRequest } from '../../access/requirement.js'
import {
  describePolicy,
  hasHooks,
  listRoutes,
  type InspectedRoute,
} from '../analysis/find-route.js'
import {
  buildAccessMatrix,
  causeOf,
  groupIntoColumns,
  type Column,
  type MatrixRow,
} from '../analysis/access-matrix.js'
import type { Status } from '../analysis/statuses.js'
import { getOrCreate } from '../../lib/memoize.js'
import { show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import { parseCommandLine, type Command } from '../cli/command.js'
import { DEMO_AUDIENCE, DEMO_ISSUER } from '../cli/demo.js'
import { loadRealmTarget, REALM_FLAGS, REALM_HELP } from '../cli/realm-flags.js'
import { printProblems } from '../cli/realm-notes.js'
import { notesOnMatrix } from './matrix-notes.js'
import { buildRoutesPage } from './routes-page.js'
import { loadTarget, noteIfDemoRoutes, TARGET_FLAGS, TARGET_HELP } from '../cli/target.js'
import {
  colourize,
  printJson,
  statusColour,
  truncate,
  summarizeNames,
  formatTable,
  type Cell,
} from '../cli/terminal.js'

const MAX_ROWS_PER_KIND = 25
const MAX_COLUMNS_PER_TABLE = 4

export const command: Command = {
  help: `Usage: realmgate routes [--realm <realm>] [--user <name>] [--html] [flags]

Lists each route's effective access. With --realm, also who can access each route: users, service accounts and roles,
with composites, groups, default roles and each client's scope mappings applied.

${REALM_HELP}
  --user <name>         Only this user or service account
  --html                Print one self-contained page, with the reason for each status: --html > access.html
${TARGET_HELP}`,

  async run(args) {
    const { values: flags } = parseCommandLine(args, {
      ...TARGET_FLAGS,
      ...REALM_FLAGS,
      user: { type: 'string' },
      html: { type: 'boolean' },
    })
    if (flags.realm === undefined && (flags.user !== undefined || flags.html)) {
      throw new InputError(`${flags.html ? '--html' : '--user'} needs --realm`)
    }
    if (flags.html && flags.json) throw new InputError('give either --html or --json')
    const realmTarget =
      flags.realm === undefined ? undefined : await loadRealmTarget(flags.realm, flags)
    // One registration for each instance of the plugin in the app. Listing the routes calls no
    // server, so the demo's issuer and audience can stand in for missing settings.
    const registrations =
      realmTarget?.registrations ??
      (await loadTarget(flags, { KEYCLOAK_ISSUER: DEMO_ISSUER, KEYCLOAK_AUDIENCE: DEMO_AUDIENCE }))
    const routes = registrations.flatMap(listRoutes)
    const realmModel = realmTarget?.simulations[0].realmModel
    noteIfDemoRoutes(flags)
    const exitCode = realmModel && printProblems(realmModel) ? 1 : 0
    if (flags.html && realmTarget) {
      console.log(buildRoutesPage(realmTarget, flags.user))
      return exitCode
    }
    const matrices = (realmTarget?.simulations ?? []).map((simulation): Matrix => {
      const columns = groupIntoColumns(listRoutes(simulation.registration))
      return {
        columns,
        rows: filterByUser(
          flags.user,
          buildAccessMatrix(
            simulation,
            columns.map(({ policy }) => policy),
          ),
        ),
      }
    })
    if (flags.user !== undefined && matrices.every(({ rows }) => rows.length === 0)) {
      throw new InputError(`the realm has no user ${show(flags.user)} who can get a token`)
    }

    if (flags.json) {
      printJson({
        routes: routes.map(({ method, path, constraints, policy }) => ({
          method,
          path,
          ...(constraints && { constraints: constraintsToJson(constraints) }),
          access: describePolicy(policy),
          conditional: isConditional(policy),
          hasHooks: hasHooks(policy),
          sources: policy.sources.map(describeSource),
        })),
        ...(realmModel && {
          realm: realmModel.name,
          callers: matrices.flatMap(callersToJson),
          notes: notesOnMatrix(realmTarget),
        }),
      })
      return exitCode
    }
    console.log(formatRouteTable(routes))
    if (!realmModel) return exitCode
    console.log(
      `\n${colourize(`Who can access the routes that are not public, in the realm ${realmModel.name}`, 'bold')}`,
    )
    for (const matrix of matrices) printMatrix(matrix)
    for (const note of notesOnMatrix(realmTarget)) console.log(`\n${colourize(note)}`)
    return exitCode
  },
}

/** The access matrix: the status that each caller (row) gets on each group of routes (column). */
interface Matrix {
  readonly columns: readonly Column[]
  readonly rows: readonly MatrixRow[]
}

/** Whether access also depends on the request or on Keycloak, and not only on the token. */
const isConditional = ({ requirements, needsPermissions }: Policy): boolean =>
  needsPermissions || requirements.some(readsRequest)
const describeSource = (source: AccessSource): string =>
  source.from === 'rule' ? `rule ${source.path}` : source.from
const routeLabel = ({ method, pathLabel }: InspectedRoute): string => `${method} ${pathLabel}`
/** JSON would show a regular expression as `{}`. */
const constraintsToJson = (constraints: object): object =>
  Object.fromEntries(
    Object.entries(constraints).map(([name, value]: [string, unknown]) => [
      name,
      value instanceof RegExp ? String(value) : value,
    ]),
  )

/** Applies `--user`. Returns all rows if that flag is not set. */
function filterByUser(user: string | undefined, rows: MatrixRow[]): MatrixRow[] {
  // Keycloak stores usernames in lower case.
  const name = user?.toLowerCase()
  return name === undefined
    ? rows
    : rows
        .filter(({ kind, names }) => kind !== 'role' && names.includes(name))
        .map((row) => ({ ...row, names: [name] }))
}

/** Builds the `callers` field of the `--json` output. The field names of a row are public. */
function callersToJson({ columns, rows }: Matrix): object[] {
  return rows.map(({ statuses, ...caller }) => ({
    ...caller,
    statuses: Object.fromEntries(
      columns.flatMap(({ routes }, index) =>
        routes.map((route) => [routeLabel(route), statuses[index]]),
      ),
    ),
  }))
}

/** Formats the list of routes. Routes that differ only in their method share a row. */
function formatRouteTable(routes: readonly InspectedRoute[]): string {
  const rows = new Map<string, { methods: string[]; cells: Cell[] }>()
  for (const { method, pathLabel, policy } of routes) {
    const access =
      describePolicy(policy) +
      (isConditional(policy) ? ' (conditional)' : '') +
      (hasHooks(policy) ? " (and its scope's hooks)" : '')
    const cells: Cell[] = [
      pathLabel,
      policy.mode === 'public' ? [access, 'yellow'] : access,
      policy.sources.map(describeSource).join(', '),
    ]
    const row = rows.get(JSON.stringify(cells)) ?? { methods: [], cells }
    row.methods.push(method)
    rows.set(JSON.stringify(cells), row)
  }
  return formatTable(
    ['METHOD', 'PATH', 'ACCESS', 'FROM'],
    [...rows.values()].map(({ methods, cells }) => [methods.join(', '), ...cells]),
  )
}

const statusCell = (status: Status | undefined): Cell => [String(status), statusColour(status)]

function printMatrix({ columns, rows }: Matrix): void {
  const protectedColumns = columns
    .map((column, index) => ({ ...column, index }))
    .filter(({ policy }) => policy.mode !== 'public')
  // A client that is not meant for this API would add a row of 401s for every caller. Those rows
  // are hidden, and the clients are named in a note under the table.
  const isAlwaysRefused = ({ statuses }: MatrixRow): boolean =>
    protectedColumns.every(({ index, policy }) => statuses[index] === 401 || policy.mode === 'deny')
  const acceptedClients = new Set(
    rows.filter((row) => !isAlwaysRefused(row)).flatMap(({ clients }) => clients),
  )
  const refusedClients = [...new Set(rows.flatMap(({ clients }) => clients))].filter(
    (client) => !acceptedClients.has(client),
  )
  const rowCountByKind = new Map<string, number>()
  const relevantRows = rows.filter(
    ({ clients }) =>
      acceptedClients.size === 0 || clients.some((client) => acceptedClients.has(client)),
  )
  const shownRows = relevantRows.filter(({ kind }) => {
    const count = (rowCountByKind.get(kind) ?? 0) + 1
    rowCountByKind.set(kind, count)
    return count <= MAX_ROWS_PER_KIND
  })

  for (let start = 0; start < protectedColumns.length; start += MAX_COLUMNS_PER_TABLE) {
    const tableColumns = protectedColumns.slice(start, start + MAX_COLUMNS_PER_TABLE)
    const headings = tableColumns.map(({ routes }) => {
      // Leave out the HEAD routes that Fastify adds for GET routes, unless a HEAD route is the
      // first route of the column.
      const [first = '', ...others] = routes
        .filter(({ method }, index) => method !== 'HEAD' || index === 0)
        .map(routeLabel)
      return truncate(first, 30) + (others.length > 0 ? ` (+${others.length})` : '')
    })
    const hasReasonColumn = shownRows.some(({ why }) => why)
    const cells = shownRows.map(({ kind, names, clients, statuses, why }) => [
      kind,
      summarizeNames(names, 34),
      summarizeNames(clients, 24),
      ...tableColumns.map(({ index }) => statusCell(statuses[index])),
      ...(hasReasonColumn ? [why?.code ?? ''] : []),
    ])
    console.log(
      `\n${formatTable(['KIND', 'WHO', 'THROUGH', ...headings, ...(hasReasonColumn ? ['WHY 401'] : [])], cells)}`,
    )
  }
  if (
    protectedColumns.some(
      ({ routes }) => routes.filter(({ method }) => method !== 'HEAD').length > 1,
    )
  ) {
    console.log('\n(+n): and n more routes with the same access.')
  }
  if (shownRows.length < relevantRows.length) {
    console.log(
      `\n${(relevantRows.length - shownRows.length).toLocaleString('en')} more rows are left out. Use --user <name>, or --json for all.`,
    )
  }
  if (refusedClients.length > 0) {
    console.log(
      `\n${colourize(`Tokens of ${summarizeNames(refusedClients)} get 401 on all of these.`)}`,
    )
  }
  print401Reasons(rows)
}

/** Prints one line for each cause of a 401, with the clients that it affects. */
function print401Reasons(rows: readonly MatrixRow[]): void {
  const byCause = new Map<string, { why: NonNullable<MatrixRow['why']>; clients: Set<string> }>()
  for (const { why, clients } of rows) {
    if (!why) continue
    const cause = getOrCreate(byCause, causeOf(why), () => ({ why, clients: new Set<string>() }))
    for (const client of clients) cause.clients.add(client)
  }
  for (const { why, clients } of byCause.values()) {
    // A cause has no `expected` value if no token exists, as for a disabled user.
    const detail =
      why.expected === undefined
        ? `Keycloak issues no token for ${why.actual}`
        : `expected ${why.expected}, found ${why.actual}`
    console.log(
      `\n${colourize(`401 ${why.code} through ${summarizeNames([...clients])}: ${detail}.${why.hint === undefined ? '' : ` ${why.hint}`}`)}`,
    )
  }
}
