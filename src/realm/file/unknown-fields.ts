import { isObject } from '../../lib/json.js'
import { show } from '../../lib/show.js'
import { KNOWN_FIELDS } from './known-fields.js'

export interface UnknownField {
  readonly name: string
  /** Includes the path of the field. A field is reported only once for each kind of object. */
  readonly message: string
}

/**
 * Finds the fields that Keycloak would reject. `kind` names the kind of object that `json` is, as
 * listed in `KNOWN_FIELDS`, such as `Realm`.
 */
export function findUnknownFields(json: unknown, kind: string): UnknownField[] {
  // Maps each field to the kind of its value, or to `undefined` if its value is not checked.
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
      // A kind without fields is a map, written `{Kind}`. Each value in the map is a `Kind`.
      const childKind = fields ? fields.get(name) : kind.slice(1, -1)
      // A kind that lists `*` accepts any field.
      const isAccepted = fields?.has(name) || fields?.has('*')
      if (childKind !== undefined) visit(item, childKind, path === '' ? name : `${path}.${name}`)
      else if (!isAccepted && !unknownFields.has(kind + name)) {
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
