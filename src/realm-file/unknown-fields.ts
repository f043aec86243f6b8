import { isObject } from '../lib/json.js'
import { show } from '../lib/show.js'
import { KNOWN_FIELDS } from './known-fields.js'

export interface UnknownField {
  readonly name: string
  /** The message has the path of the field's first occurrence in this kind of object. */
  readonly message: string
}

/** Finds the fields that Keycloak would reject. `kind` is the key of `KNOWN_FIELDS` for `json`. */
export function findUnknownFields(json: unknown, kind: string): UnknownField[] {
  const parseFields = (text: string): Map<string, string | undefined> =>
    new Map(
      text.split(/\s+/).map((field) => field.split(':') as [string, string?]) as Array<
        [string, string]
      >,
    )
  const fieldsByKind = new Map(
    Object.entries(KNOWN_FIELDS).map(([name, text]) => [name, parseFields(text)]),
  )
  const unknownFields = new Map<string, UnknownField>()

  function visit(value: unknown, kind: string, path: string): void {
    if (Array.isArray(value)) {
      return value.forEach((item, index) => visit(item, kind, `${path}[${index}]`))
    }
    if (!isObject(value)) return
    const fields = fieldsByKind.get(kind)
    for (const [name, item] of Object.entries(value)) {
      // A kind without fields is a map, written `{Kind}`, whose values all have the inner kind.
      const childKind = fields ? fields.get(name) : kind.slice(1, -1)
      if (childKind !== undefined) visit(item, childKind, path === '' ? name : `${path}.${name}`)
      else if (!fields?.has(name) && !fields?.has('*') && !unknownFields.has(kind + name)) {
        unknownFields.set(kind + name, {
          name,
          message: `${path || 'the realm'} has the field ${show(name)}, which Keycloak does not know`,
        })
      }
    }
  }
  visit(json, kind, '')
  return [...unknownFields.values()]
}
