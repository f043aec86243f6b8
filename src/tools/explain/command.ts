import { explain, type Explanation } from './explain.js'
import { findRoute } from '../analysis/find-route.js'
import { isObject, isNonEmptyString } from '../../lib/json.js'
import { show, showTime } from '../../lib/show.js'
import { decodeText, InputError } from '../../lib/text-file.js'
import { Refusal, resultOrRefusal } from '../../refusal.js'
import { decode } from '../../token/decode.js'
import { parseCommandLine, type Command } from '../cli/command.js'
import { loadTarget, noteIfDemoRoutes, TARGET_FLAGS, TARGET_HELP } from '../cli/target.js'
import { colourize, printJson, truncate, formatTable } from '../cli/terminal.js'

const MAX_INPUT_BYTES = 1024 * 1024
const TIME_CLAIMS = ['exp', 'iat', 'nbf', 'auth_time']
const VERDICT_COLOURS = { pass: 'green', fail: 'red', unknown: 'yellow' } as const

export const command: Command = {
  help: `Usage: realmgate explain [token] [--route "GET /admin/something"] [flags]

Shows a token's claims and every check that the server makes of it. The token comes from the argument or standard
input, and may be a pasted Authorization header or a whole token response. Its signature is never printed.

  --route <request>     Also show the access decision for this method and path
${TARGET_HELP}`,

  async run(args) {
    const { values: flags, positionals } = parseCommandLine(
      args,
      { ...TARGET_FLAGS, route: { type: 'string' } },
      Infinity,
    )
    const registrations = await loadTarget(flags)
    if (flags.route !== undefined) noteIfDemoRoutes(flags)
    const route = flags.route === undefined ? undefined : findRoute(registrations, flags.route)
    // An unquoted header such as `Bearer eyJ…` arrives as several arguments. `-` means stdin.
    const { token, scheme } = extractToken(
      positionals.length > 0 && positionals[0] !== '-' ? positionals.join(' ') : await readStdin(),
    )
    const decoded = resultOrRefusal(() => decode(token))
    const issuer = decoded instanceof Refusal ? undefined : decoded.claims.iss
    // An app can register the plugin more than once. Use the registration that protects the route,
    // or else one that may trust the token's issuer.
    const registration =
      route?.registration ??
      registrations.find(({ realms }) => isNonEmptyString(issuer) && realms.mayTrust(issuer)) ??
      registrations[0]

    const explanation = await explain(token, scheme, registration, route)
    if (flags.json) printJson(explanation)
    else printExplanation(explanation)
    if (
      !flags.json &&
      (flags.app ?? flags.routes) !== undefined &&
      route &&
      explanation.status === 200
    ) {
      console.log(
        'A guard that one of your own hooks calls cannot be detected, and applies in addition to these checks.',
      )
    }
    const failsStrictMode =
      flags.strict && explanation.checks.some(({ verdict }) => verdict !== 'pass')
    return explanation.status !== 200 || failsStrictMode ? 1 : 0
  },
}

async function readStdin(): Promise<string> {
  if (process.stdin.isTTY) console.error('Paste the token, then press Enter and Ctrl-D.')
  let bytes = Buffer.alloc(0)
  for await (const chunk of process.stdin) {
    bytes = Buffer.concat([bytes, chunk as Buffer])
    if (bytes.length > MAX_INPUT_BYTES) {
      throw new InputError('the input is far too large to be a token')
    }
  }
  return decodeText(bytes, 'the input')
}

/**
 * Extracts the token from a token response, an Authorization header, a curl `-H` argument or a bare
 * token. The error messages never quote the token, because it is a credential.
 */
function extractToken(input: string): { token: string; scheme: 'Bearer' | 'DPoP' } {
  const text = input.trim()
  if (text === '') throw new InputError('no token was given, as an argument or on standard input')
  if (text.startsWith('{')) {
    let response: unknown
    try {
      response = JSON.parse(text)
    } catch {
      throw new InputError('the input starts like a token response, but is not valid JSON')
    }
    if (isObject(response) && isNonEmptyString(response.access_token)) {
      return {
        token: response.access_token,
        scheme: /^dpop$/i.test(String(response.token_type)) ? 'DPoP' : 'Bearer',
      }
    }
    throw new InputError(
      `the token response has no access_token${isObject(response) && isNonEmptyString(response.error) ? `, but the error ${show(response.error)}` : ''}`,
    )
  }
  // Strip whichever of these surround the token: `-H`, quotes, `Authorization:`, the scheme and a
  // trailing comma.
  const [, scheme = '', token = ''] =
    /^(?:-H\s+)?["']?(?:authorization\s*:\s*)?(?:(bearer|dpop)\s+)?(.*?)["']?,?$/is.exec(text) ?? []
  return {
    // Terminals and email clients wrap long lines, which puts whitespace inside a pasted token.
    token: token.replace(/\s+/g, ''),
    scheme: scheme.toLowerCase() === 'dpop' ? 'DPoP' : 'Bearer',
  }
}

function printExplanation({ header, claims, checks, route, status, code }: Explanation): void {
  if (header && claims) {
    const formatClaim = (name: string, value: unknown): string =>
      JSON.stringify(value) +
      (TIME_CLAIMS.includes(name) && typeof value === 'number' ? ` (${showTime(value)})` : '')
    const rows = [
      ['(header)', JSON.stringify(header)],
      ...Object.entries(claims).map(([name, value]) => [
        truncate(name, 40),
        formatClaim(name, value),
      ]),
    ]
    console.log(`${formatTable(['CLAIM', 'VALUE'], rows)}\n`)
  }
  console.log(
    formatTable(
      ['CHECK', 'VERDICT', 'EXPECTED', 'ACTUAL'],
      checks.map(({ name, verdict, expected = '', actual = '' }) => [
        name,
        [verdict, VERDICT_COLOURS[verdict]],
        truncate(expected, 70),
        actual,
      ]),
    ),
  )
  for (const { name, code, hint } of checks.filter(({ verdict }) => verdict === 'fail')) {
    console.log(
      `\n${colourize(`${name}: ${code}`, 'red')}${hint === undefined ? '' : `\n  ${colourize(hint)}`}`,
    )
  }
  const onRoute = route === undefined ? '' : ` on ${route}`
  const caveat = checks.some(({ verdict }) => verdict === 'unknown')
    ? ', if the checks marked unknown pass'
    : ''
  console.log(
    `\n${status === 200 ? colourize(`Accepted${onRoute}${caveat}.`, 'green') : colourize(`Refused${onRoute}: ${status} ${code}.`, 'red')}`,
  )
}
