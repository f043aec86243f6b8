import { explain, type Explanation } from '../inspect/explain.js'
import { findRoute } from '../inspect/find-route.js'
import { isObject, isNonEmptyString } from '../lib/json.js'
import { show, showTime } from '../lib/show.js'
import { decodeText, InputError } from '../lib/text-file.js'
import { Refusal } from '../refusal.js'
import { decode } from '../token/decode.js'
import { parseCall, type Command } from './command.js'
import { loadTarget, sayWhoseRoutes, TARGET_FLAGS, TARGET_HELP } from './target.js'
import { paint, printJson, shorten, table } from './terminal.js'

const MAX_INPUT_BYTES = 1024 * 1024
const TIME_CLAIMS = ['exp', 'iat', 'nbf', 'auth_time']
const COLOURS = { pass: 'green', fail: 'red', unknown: 'yellow' } as const

export const command: Command = {
  help: `Usage: realmgate explain [token] [--route "GET /admin/something"] [flags]

Shows a token's claims and every check that the server makes of it. The token comes from the argument or standard
input, and may be a pasted Authorization header or a whole token response. Its signature is never printed.

  --route <request>     Also the access decision for this method and path
${TARGET_HELP}`,

  async run(args) {
    const { values: flags, positionals } = parseCall(
      args,
      { ...TARGET_FLAGS, route: { type: 'string' } },
      Infinity,
    )
    const registrations = await loadTarget(flags)
    if (flags.route !== undefined) sayWhoseRoutes(flags)
    const route = flags.route === undefined ? undefined : findRoute(registrations, flags.route)
    const { token, scheme } = tokenIn(
      positionals.length > 0 && positionals[0] !== '-' ? positionals.join(' ') : await readInput(),
    )
    const decoded = decode(token)
    const issuer = decoded instanceof Refusal ? undefined : decoded.claims.iss
    const registration =
      route?.registration ??
      registrations.find(({ realms }) => isNonEmptyString(issuer) && realms.mayTrust(issuer)) ??
      registrations[0]

    const explanation = await explain(token, scheme, registration, route)
    if (flags.json) printJson(explanation)
    else print(explanation)
    if (!flags.json && flags.app !== undefined && route && explanation.status === 200)
      console.log(
        'A guard that is called from a hook of yours cannot be seen, and holds on top of this.',
      )
    return explanation.status !== 200 ||
      (flags.strict && explanation.checks.some(({ verdict }) => verdict !== 'pass'))
      ? 1
      : 0
  },
}

async function readInput(): Promise<string> {
  if (process.stdin.isTTY) console.error('Paste the token, then press Enter and Ctrl-D.')
  let bytes = Buffer.alloc(0)
  for await (const chunk of process.stdin) {
    bytes = Buffer.concat([bytes, chunk as Buffer])
    if (bytes.length > MAX_INPUT_BYTES)
      throw new InputError('the input is far too large to be a token')
  }
  return decodeText(bytes, 'the input')
}

/** No message here quotes the input. */
function tokenIn(input: string): { token: string; scheme: 'Bearer' | 'DPoP' } {
  const text = input.trim()
  if (text === '') throw new InputError('no token was given, as an argument or on standard input')
  if (text.startsWith('{')) {
    let response: unknown
    try {
      response = JSON.parse(text)
    } catch {
      throw new InputError('the input starts like a token response, but is not valid JSON')
    }
    if (isObject(response) && isNonEmptyString(response.access_token))
      return {
        token: response.access_token,
        scheme: /^dpop$/i.test(String(response.token_type)) ? 'DPoP' : 'Bearer',
      }
    throw new InputError(
      `the token response has no access_token${isObject(response) && isNonEmptyString(response.error) ? `, but the error ${show(response.error)}` : ''}`,
    )
  }
  // Terminals and mail wrap long lines.
  const [, scheme = '', token = ''] =
    /^(?:-H\s+)?["']?(?:authorization\s*:\s*)?(?:(bearer|dpop)\s+)?(.*?)["']?,?$/is.exec(text) ?? []
  return {
    token: token.replace(/\s+/g, ''),
    scheme: scheme.toLowerCase() === 'dpop' ? 'DPoP' : 'Bearer',
  }
}

function print({ header, claims, checks, route, status, code }: Explanation): void {
  if (header && claims) {
    const valueOf = (name: string, value: unknown): string =>
      JSON.stringify(value) +
      (TIME_CLAIMS.includes(name) && typeof value === 'number' ? ` (${showTime(value)})` : '')
    const rows = [
      ['(header)', JSON.stringify(header)],
      ...Object.entries(claims).map(([name, value]) => [shorten(name, 40), valueOf(name, value)]),
    ]
    console.log(`${table(['CLAIM', 'VALUE'], rows)}\n`)
  }
  console.log(
    table(
      ['CHECK', 'VERDICT', 'EXPECTED', 'ACTUAL'],
      checks.map(({ name, verdict, expected = '', actual = '' }) => [
        name,
        [verdict, COLOURS[verdict]],
        shorten(expected, 70),
        actual,
      ]),
    ),
  )
  for (const { name, code, hint } of checks.filter(({ verdict }) => verdict === 'fail')) {
    console.log(
      `\n${paint(`${name}: ${code}`, 'red')}${hint === undefined ? '' : `\n  ${paint(hint)}`}`,
    )
  }
  const where = route === undefined ? '' : ` on ${route}`
  const doubt = checks.some(({ verdict }) => verdict === 'unknown')
    ? ', if the checks marked unknown pass'
    : ''
  console.log(
    `\n${status === 200 ? paint(`Accepted${where}${doubt}.`, 'green') : paint(`Refused${where}: ${status} ${code}.`, 'red')}`,
  )
}
