// Formats the changes that `realmgate diff` has found.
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
  if (kind === 'any user') return { text: names[0] || 'any user', isPlural: false }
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

function sentenceOf(change: Change): string {
  const { type, routes, clients, status, organizations, causes } = change
  const { text: subject, isPlural } = subjectOf(change)
  const [s, list] = [isPlural ? '' : 's', routes.join(', ')]
  const predicate = {
    public: `become${s} public`,
    gain: `gain${s} ${list}`,
    unknown: `may gain ${list}`,
    loss: `lose${s} ${status === 'conditional' && !organizations ? 'some access to ' : ''}${list}`,
    private: `${isPlural ? 'are' : 'is'} no longer public`,
    status: `${isPlural ? 'are' : 'is'} now refused with ${status} on ${list}`,
  }[type]
  return [
    `${subject} ${predicate}`,
    organizations ? ` in ${summarizeNames(organizations, MAX_NAMES_LENGTH)}` : '',
    type === 'gain' && status === 'conditional' ? ' (conditional)' : '',
    clients ? ` through ${summarizeNames(clients, MAX_NAMES_LENGTH)}` : '',
    causes.length > 0 ? `, since ${causes.join(', and ')}` : '',
  ].join('')
}

function summaryOf(changes: readonly Change[]): string {
  const counts = Object.entries(STYLES).flatMap(([type, { noun }]) => {
    const count = changes
      .filter((change) => change.type === type)
      .reduce((sum, { kind, routes }) => sum + (kind === 'visitor' ? routes.length : 1), 0)
    return count > 0 ? pluralize(count, ...noun) : []
  })
  return counts.length > 0 ? counts.join(', ') : 'No change in access'
}

export function formatText(changes: readonly Change[], notes: readonly string[]): string {
  const lines = changes.map((change) => {
    const { sign, colour } = STYLES[change.type]
    return `${colourize(sign, colour)} ${colourize(sentenceOf(change))}`
  })
  return [
    ...lines,
    ...(lines.length > 0 ? [''] : []),
    colourize(`${summaryOf(changes)}.`, 'bold'),
    ...notes,
  ].join('\n')
}

/**
 * Names appear only in a code block, where they cannot become a link, a mention or HTML. Every line
 * of it starts with a sign, so no name can end the block.
 */
export function formatMarkdown(changes: readonly Change[], notes: readonly string[]): string {
  const lines = changes.flatMap((change) => {
    const { sign } = STYLES[change.type]
    return wrap(escapeControlChars(sentenceOf(change))).map(
      (line, index) => `${sign} ${index > 0 ? '  ' : ''}${line}`,
    )
  })
  let length = 0
  const shown = lines.filter((line) => (length += line.length + 1) <= MAX_MARKDOWN_LENGTH)
  const omitted = lines.length - shown.length
  return [
    `### Access review: ${summaryOf(changes)}`,
    ...(shown.length > 0 ? [['```diff', ...shown, '```'].join('\n')] : []),
    ...(omitted > 0
      ? [
          `**${pluralize(omitted, 'more line is', 'more lines are')} left out.** Run the command without \`--markdown\` for all.`,
        ]
      : []),
    notes.join(' '),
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
