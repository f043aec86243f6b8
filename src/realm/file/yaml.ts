import { getHeapStatistics } from 'node:v8'
import { LineCounter, parseAllDocuments, visit } from 'yaml'
import { messageOf } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'

const MEBIBYTE = 1024 * 1024
/** The parser needs up to this many bytes of memory for each character. */
const BYTES_PER_CHARACTER = 120
/** This keeps nested aliases from expanding without end. */
const MAX_ALIAS_USES = 10_000

/** Running out of memory would end the process with no useful message. */
function assertFitsInMemory(text: string, file: string): void {
  const maxLength = getHeapStatistics().heap_size_limit / BYTES_PER_CHARACTER
  if (text.length <= maxLength) return
  const inMebibytes = (length: number): string => `${(length / MEBIBYTE).toFixed(1)} MiB`
  throw new InputError(
    `${file} is too large: ${inMebibytes(text.length)} of YAML, and the limit with this process's memory is ${inMebibytes(maxLength)}. Convert it to JSON, or raise --max-old-space-size in NODE_OPTIONS`,
  )
}

/** Parses every document in a YAML text, and fills the placeholders in keys and string values. */
export function parseYaml(
  text: string,
  file: string,
  fillPlaceholders: (text: string) => string,
): unknown[] {
  assertFitsInMemory(text, file)
  const lineCounter = new LineCounter()
  const errorAt = (offset: number, message: string): InputError =>
    new InputError(`${file}, line ${lineCounter.linePos(offset).line}: ${message}`)
  // The failsafe schema keeps numbers as strings, so a secret like 0123 or a version like 24.10 is
  // not altered.
  const documents = parseAllDocuments(text, {
    schema: 'failsafe',
    customTags: ['null', 'bool'],
    merge: true,
    prettyErrors: false,
    lineCounter,
  })
  return documents.map((document) => {
    // An unknown tag is only a warning to the library, but counts as an error here.
    // Only the error's code is reported, because the library's message may quote a secret.
    const [problem] = [
      ...document.errors,
      ...document.warnings.filter(({ code }) => code === 'TAG_RESOLVE_FAILED'),
    ]
    if (problem) {
      throw errorAt(
        problem.pos[0],
        `not valid YAML (${problem.code.toLowerCase().replaceAll('_', ' ')})`,
      )
    }
    visit(document, {
      Scalar(position, node) {
        if (typeof node.value !== 'string') return
        const isUnquotedValue = position !== 'key' && node.type === 'PLAIN'
        if (isUnquotedValue && /^(yes|no|on|off)$/i.test(node.value)) {
          throw errorAt(
            node.range?.[0] ?? 0,
            `some YAML parsers read ${node.value} as a string, and others as a boolean. Write true or false, or put the value in quotes`,
          )
        }
        node.value = fillPlaceholders(node.value)
      },
    })
    try {
      return document.toJS({ maxAliasCount: MAX_ALIAS_USES }) as unknown
    } catch (error) {
      throw new InputError(
        /Excessive alias count/.test(messageOf(error))
          ? `${file} uses an anchor too often: the limit is ${MAX_ALIAS_USES.toLocaleString('en')} uses, counting those in nested aliases. Convert it to JSON`
          : `${file} is not valid YAML: an alias has no anchor, or aliases nest too deeply`,
      )
    }
  })
}
