import { LineCounter, parseAllDocuments, visit } from 'yaml'
import { InputError } from '../lib/text-file.js'

/** The documents of a YAML text. `fill` is applied to each key and text. */
export function parseYaml(text: string, file: string, fill: (text: string) => string): unknown[] {
  const lineCounter = new LineCounter()
  const fault = (offset: number, what: string): InputError =>
    new InputError(`${file}, line ${lineCounter.linePos(offset).line}: ${what}`)
  // Numbers stay as they are written, so that a secret of 0123, or the version 24.10, is not changed.
  const documents = parseAllDocuments(text, {
    schema: 'failsafe',
    customTags: ['null', 'bool'],
    merge: true,
    prettyErrors: false,
    lineCounter,
  })
  return documents.map((document) => {
    // The library's message may quote a secret.
    const [problem] = [
      ...document.errors,
      ...document.warnings.filter(({ code }) => code === 'TAG_RESOLVE_FAILED'),
    ]
    if (problem)
      throw fault(
        problem.pos[0],
        `not valid YAML (${problem.code.toLowerCase().replaceAll('_', ' ')})`,
      )
    visit(document, {
      Scalar(key, node) {
        if (typeof node.value !== 'string') return
        if (key !== 'key' && node.type === 'PLAIN' && /^(yes|no|on|off)$/i.test(node.value))
          throw fault(
            node.range?.[0] ?? 0,
            `some readers of YAML take ${node.value} for a word, and some do not. Write true or false, or put it in quotes`,
          )
        node.value = fill(node.value)
      },
    })
    try {
      return document.toJS({ maxAliasCount: 10_000 }) as unknown
    } catch {
      throw new InputError(
        `${file} is not valid YAML: an alias has no anchor, or aliases nest too deeply`,
      )
    }
  })
}
