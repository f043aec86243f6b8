import { isObject } from '../lib/json.js'
import { show } from '../lib/show.js'
import { KNOWN_FIELDS } from './known-fields.js'

export interface UnknownField {
  readonly name: string
  /** It names the first place of this field in this kind of object. */
  readonly message: string
}

/** `json` is of the `kind` that `KNOWN_FIELDS` names. */
export function unknownFieldsIn(json: unknown, kind: string): UnknownField[] {
  const fieldsOf = (text: string): Map<string, string | undefined> =>
    new Map(
      text.split(/\s+/).map((field) => field.split(':') as [string, string?]) as Array<
        [string, string]
      >,
    )
  const kinds = new Map(Object.entries(KNOWN_FIELDS).map(([name, text]) => [name, fieldsOf(text)]))
  const found = new Map<string, UnknownField>()

  function visit(value: unknown, kind: string, place: string): void {
    if (Array.isArray(value))
      return value.forEach((item, at) => visit(item, kind, `${place}[${at}]`))
    if (!isObject(value)) return
    const fields = kinds.get(kind)
    for (const [name, item] of Object.entries(value)) {
      const inner = fields ? fields.get(name) : kind.slice(1, -1)
      if (inner !== undefined) visit(item, inner, place === '' ? name : `${place}.${name}`)
      else if (!fields?.has(name) && !fields?.has('*') && !found.has(kind + name))
        found.set(kind + name, {
          name,
          message: `${place || 'the realm'} has the field ${show(name)}, which Keycloak does not know`,
        })
    }
  }
  visit(json, kind, '')
  return [...found.values()]
}
