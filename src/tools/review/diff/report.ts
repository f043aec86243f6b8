// Formats the changes that `realmgate diff` has found.
import { toList } from '../../../lib/list.js'
import { getOrCreate } from '../../../lib/memoize.js'
import { describeSource } from '../sources.js'
import type { Change, ChangeType } from './change.js'
import { NEW_USERS } from './sides.js'
import {
  colourize,
  escapeControlChars,
  pluralize,
  summarizeNames,
  type Colour,
} from '../../cli/terminal.js'

const MAX_NAMES_LENGTH = 200
/** This allows one line each for users, roles and groups. */
const MAX_LINES_FOR_A_CAUSE = 3
/** GitHub refuses a comment of over 65,536 characters. */
const MAX_MARKDOWN_LENGTH = 60_000
const MARKDOWN_LINE_LENGTH = 100

/** The signs are those that a `diff` code block gives a colour. */
const STYLES: Record<ChangeType, { sign: string; colour: Colour; noun: [string, string?] }> = {
  public: { sign: '!', colour: 'red', noun: ['route becomes public', 'routes become public'] },
  gain: { sign: '+', colour: 'green', noun: ['gain'] },
  unknown: { sign: '!', colour: 'yellow', noun: ['possible gain'] },
  loss: { sign: '-', colour: 'red', noun: ['loss', 'losses'] },
  private: {
    sign: '-',
    colour: 'red',
    noun: ['route is no longer public', 'routes are no longer public'],
  },
  status: { sign: '#', colour: 'dim', noun: ['other refusal'] },
}

function subjectOf({ kind, names, routes }: Change): { text: string; isPlural: boolean } {
  if (kind === 'visitor') return { text: routes.join(', '), isPlural: routes.length > 1 }
  if (
    kind === 'any user' ||
    kind === 'anyone who registers' ||
    kind === 'identity provider' ||
    kind === 'directory'
  ) {
    return { text: describeSource(kind, summarizeNames(names, MAX_NAMES_LENGTH)), isPlural: false }
  }
  const own = names.filter((name) => kind !== 'role' || name !== NEW_USERS)
  const listed = summarizeNames(own, MAX_NAMES_LENGTH)
  if (kind !== 'role' && kind !== 'group') return { text: listed, isPlural: names.length > 1 }
  const parts = [
    ...(own.length < names.length ? ['new users'] : []),
    ...(own.length > 0
      ? [`${kind === 'role' ? 'holders of the role' : 'members of'} ${listed}`]
      : []),
  ]
  return { text: parts.join(' and '), isPlural: true }
}

function statementOf(change: Change, others: readonly Change[]): string {
  const { type, kind, rights, status, organizations } = change
  const list = [...new Set([change, ...others].flatMap(({ routes }) => routes))].sort().join(', ')
  if (kind === 'setting') return 'access may have widened'
  if (kind === 'step-up') {
    return `the step-up of ${list} ${type === 'gain' ? 'is weakened' : 'can now be met'}`
  }
  if (kind === 'requirement') {
    return `whoever meets the new requirements ${type === 'gain' ? 'gains' : 'may gain'} ${list}`
  }
  const subject = subjectOf(change)
  const namesByKind = new Map<Change['kind'], string[]>()
  for (const each of [change, ...others]) {
    namesByKind.set(
      each.kind,
      [...new Set([...toList(namesByKind.get(each.kind)), ...each.names])].sort(),
    )
  }
  const subjects = [...namesByKind]
    .map(([each, names]) => subjectOf({ ...change, kind: each, names }).text)
    .join(' and ')
  const isPlural = subject.isPlural || others.length > 0
  const s = isPlural ? '' : 's'
  if (rights) {
    return `${subjects} can ${type === 'gain' ? 'obtain any access' : 'no longer obtain access'} by ${rights.join(', ')}`
  }
  const routes = others.some((each) => each.routes.join() !== change.routes.join())
    ? `some of ${list}`
    : list
  const predicate = {
    public: `become${s} public`,
    gain: `gain${s} ${routes}`,
    unknown: `may gain ${routes || 'any route'}`,
    loss: `lose${s} ${status === 'conditional' && !organizations ? 'some access to ' : ''}${routes}`,
    private: `${isPlural ? 'are' : 'is'} no longer public`,
    status: `${isPlural ? 'are' : 'is'} now refused with ${status} on ${routes}`,
  }[type]
  return `${subjects} ${predicate}`
}

/** One line of the report: a change, and the others that differ only in callers and routes. */
type Line = readonly [Change, ...Change[]]

function sentenceOf([change, ...others]: Line): string {
  const { type, clients, status, organizations, causes } = change
  return [
    statementOf(change, others),
    organizations ? ` in ${summarizeNames(organizations, MAX_NAMES_LENGTH)}` : '',
    type === 'gain' && status === 'conditional' ? ' (conditional)' : '',
    clients ? ` through ${summarizeNames(clients, MAX_NAMES_LENGTH)}` : '',
    causes.length > 0 ? `, since ${causes.join(', and ')}` : '',
  ].join('')
}

/** Gives a cause once where it would fill several lines. What holds for any user is not repeated for each. */
function toLines(changes: readonly Change[]): Line[] {
  const keyOf = ({ type, status, organizations, clients, rights, causes, kind }: Change): string =>
    JSON.stringify([
      type,
      status,
      organizations,
      clients,
      rights,
      causes,
      ['user', 'service account', 'role', 'group'].includes(kind) || kind,
    ])
  const ofAnyUser = changes.filter(({ kind }) => kind === 'any user')
  const isCovered = (change: Change): boolean =>
    ['user', 'role', 'group'].includes(change.kind) &&
    ofAnyUser.some(
      ({ type, causes, clients, routes }) =>
        JSON.stringify([type, causes, clients]) ===
          JSON.stringify([change.type, change.causes, change.clients]) &&
        change.routes.every((route) => routes.includes(route)),
    )
  const byCause = new Map<string, Change[]>()
  for (const change of changes) {
    if (!isCovered(change)) getOrCreate(byCause, keyOf(change), () => []).push(change)
  }
  return [...byCause.values()].flatMap(([first, ...others]): Line[] =>
    first && first.kind !== 'visitor' && others.length >= MAX_LINES_FOR_A_CAUSE
      ? [[first, ...others]]
      : [first, ...others].flatMap((each): Line[] => (each ? [[each]] : [])),
  )
}

function summaryOf(lines: readonly Line[]): string {
  const changes = lines.map(([change]) => change)
  const counts = Object.entries(STYLES).flatMap(([type, { noun }]) => {
    const count = changes
      .filter((change) => change.type === type)
      .reduce((sum, { kind, routes }) => sum + (kind === 'visitor' ? routes.length : 1), 0)
    return count > 0 ? pluralize(count, ...noun) : []
  })
  return counts.length > 0 ? counts.join(', ') : 'No change in access'
}

export function formatText(changes: readonly Change[], notes: readonly string[]): string {
  const merged = toLines(changes)
  const lines = merged.map((line) => {
    const { sign, colour } = STYLES[line[0].type]
    return `${colourize(sign, colour)} ${colourize(sentenceOf(line))}`
  })
  return [
    ...lines,
    ...(lines.length > 0 ? [''] : []),
    colourize(`${summaryOf(merged)}.`, 'bold'),
    ...notes.map((note) => colourize(note)),
  ].join('\n')
}

/**
 * Names appear only in a code block, where they cannot become a link, a mention or HTML. Every line
 * of it starts with a sign, so no name can end the block.
 */
export function formatMarkdown(changes: readonly Change[], notes: readonly string[]): string {
  const merged = toLines(changes)
  const lines = merged.flatMap((each) => {
    const { sign } = STYLES[each[0].type]
    return wrap(escapeControlChars(sentenceOf(each))).map(
      (line, index) => `${sign} ${index > 0 ? '  ' : ''}${line}`,
    )
  })
  let length = 0
  const shown = lines.filter((line) => (length += line.length + 1) <= MAX_MARKDOWN_LENGTH)
  const omitted = lines.length - shown.length
  return [
    `### Access review: ${summaryOf(merged)}`,
    ...(shown.length > 0 ? [['```diff', ...shown, '```'].join('\n')] : []),
    ...(omitted > 0
      ? [
          `**${pluralize(omitted, 'more line is', 'more lines are')} left out.** Run the command without \`--markdown\` for all.`,
        ]
      : []),
    // Any note but the first may have names, so it is a code span.
    ...notes.map((note, index) =>
      index === 0 ? note : `\`${escapeControlChars(note).replaceAll('`', '\\u0060')}\``,
    ),
  ].join('\n\n')
}

/** Breaks lines after commas, since a code block does not wrap. */
function wrap(sentence: string): string[] {
  const lines: string[] = []
  for (const part of sentence.split(/(?<=,) /)) {
    const last = lines.at(-1)
    if (last !== undefined && last.length + part.length < MARKDOWN_LINE_LENGTH) {
      lines[lines.length - 1] = `${last} ${part}`
    } else lines.push(part)
  }
  return lines
}
