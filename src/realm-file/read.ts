import { readdirSync, statSync } from 'node:fs'
import { basename, join } from 'node:path'
import { parse as parseLeniently, printParseErrorCode, type ParseError } from 'jsonc-parser'
import * as v from 'valibot'
import { isObject } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { formatPath, type Schema } from '../lib/schema.js'
import { messageOf, show } from '../lib/show.js'
import { InputError, readTextFile } from '../lib/text-file.js'
import { renameOldFields } from './legacy.js'
import {
  fillPlaceholders,
  fillText,
  unfilledOfConfigCli,
  unfilledVariable,
  type Environment,
} from './placeholders.js'
import { realmSchema, usersFileSchema, type RealmJson } from './representation.js'
import { unknownFieldsIn, type UnknownField } from './unknown-fields.js'
import { parseYaml } from './yaml.js'

export type RealmFile = RealmJson & { readonly unknownFields: UnknownField[] }

export const MAX_REALM_MEBIBYTES = 256

const USERS_FILE = /-users-\d+\.json$/

/** Every realm of a file, or of a folder as `kc.sh export --dir` writes it. */
export function readRealms(path: string, env: Environment): RealmFile[] {
  const isFolder = statSync(path, { throwIfNoEntry: false })?.isDirectory() === true
  if (!isFolder && USERS_FILE.test(path))
    throw new InputError(`${path} holds only users. Give the folder that it is in`)
  const realms = isFolder ? readFolder(path, env) : readFile(path, env)
  if (realms.length === 0)
    throw new InputError(
      `${path} holds no realm${isFolder ? ': no file in it is named <realm>-realm.json' : ''}`,
    )
  for (const realm of realms) refuseUnfilled(realm, path)
  return realms
}

function readFolder(folder: string, env: Environment): RealmFile[] {
  const files = readdirSync(folder)
    .filter((name) => !name.startsWith('.'))
    .sort((one, other) => one.localeCompare(other, 'en', { numeric: true }))
    .map((name) => join(folder, name))
  const realmFiles = files.filter((file) => file.endsWith('-realm.json'))
  const usersFiles = files.filter(
    (file) => USERS_FILE.test(file) && !file.includes('-federated-users-'),
  )
  const size = [...realmFiles, ...usersFiles].reduce(
    (sum, file) => sum + (statSync(file, { throwIfNoEntry: false })?.size ?? 0),
    0,
  )
  if (size > MAX_REALM_MEBIBYTES * 1024 * 1024)
    throw new InputError(`${folder} is too large: the limit is ${MAX_REALM_MEBIBYTES} MiB in all`)

  const realms = realmFiles.flatMap((file) => readFile(file, env))
  for (const file of usersFiles) {
    const [json] = readDocuments(file, env)
    const { realm: name, users = [] } = check(usersFileSchema, json, file)
    const realm = realms.find((each) => each.realm === name)
    if (!realm)
      throw new InputError(
        `${file} holds users of the realm ${show(name)}, but ${name}-realm.json is not beside it`,
      )
    realm.unknownFields.push(
      ...unknownFieldsIn(json, 'Realm').map(({ name, message }) => ({
        name,
        message: `${basename(file)}: ${message}`,
      })),
    )
    realm.users ??= []
    for (const user of users) realm.users.push(user)
  }
  return realms
}

function readFile(file: string, env: Environment): RealmFile[] {
  const items = readDocuments(file, env)
    .flatMap((json) => toList(isObject(json) && json.kind === 'List' ? json.items : json))
    .filter((item) => item !== null)
  // The operator's resource holds its realm, and may stand among others.
  const wrapped = items.flatMap((item) =>
    isObject(item) && 'kind' in item && isObject(item.spec) && isObject(item.spec.realm)
      ? [item.spec.realm]
      : [],
  )
  return [
    ...wrapped,
    ...items.filter((item) => wrapped.length === 0 || !(isObject(item) && 'kind' in item)),
  ].map((item) => {
    if (!isObject(item) || !('realm' in item))
      throw new InputError(
        `${file} is not a realm: it has no "realm" field${isObject(item) && 'clientId' in item ? '. It looks like the export of one client' : ''}`,
      )
    const unknownFields = explained(file, () => unknownFieldsIn(item, 'Realm'))
    renameOldFields(item)
    return { ...check(realmSchema, item, file), unknownFields }
  })
}

function readDocuments(file: string, env: Environment): unknown[] {
  const text = readTextFile(file, MAX_REALM_MEBIBYTES)
  const isYaml =
    /\.ya?ml$/i.test(file) ||
    (!/\.json$/i.test(file) && /^\s*(---|#|%YAML|[\w"'<-]+ *:|- )/.test(text))
  return isYaml
    ? parseYaml(text, file, (each) => fillText(each, env))
    : [parseJson(text, file, env)]
}

function parseJson(given: string, file: string, env: Environment): unknown {
  const text = fillPlaceholders(given, env)
  if (text.trim() === '') throw new InputError(`${file} is empty`)
  try {
    return JSON.parse(text)
  } catch {
    throw new InputError(`${file}${whereJsonBreaks(text)}`)
  }
}

/** Node's own message quotes the text around the fault, which may be a secret, and names no line. */
function whereJsonBreaks(text: string): string {
  const errors: ParseError[] = []
  try {
    parseLeniently(text, errors, { disallowComments: true })
  } catch {
    // Nested too deeply to tell.
  }
  const [fault] = errors
  if (!fault) return ' is not valid JSON'
  const line = text.slice(0, fault.offset).split('\n').length
  const variable = text.startsWith('$', fault.offset)
    ? unfilledVariable(text.slice(fault.offset, fault.offset + 200))
    : undefined
  if (variable !== undefined) return `, line ${line}: the variable ${variable} is not set`
  const cause =
    /,\s*$/.test(text.slice(Math.max(0, fault.offset - 200), fault.offset)) &&
    /[\]}]/.test(text[fault.offset] ?? '')
      ? 'a comma before a closing bracket'
      : printParseErrorCode(fault.error)
          .replace('InvalidCommentToken', 'a comment')
          .replace('InvalidSymbol', 'text outside quotes')
          .replace(/\B[A-Z]/g, ' $&')
          .toLowerCase()
  return `, line ${line}: not valid JSON (${cause})`
}

function check<T>(schema: Schema<T>, json: unknown, file: string): T {
  return explained(file, () => {
    const result = v.safeParse(schema, json, { abortEarly: true })
    if (result.success) return result.output
    const [{ path = [], message }] = result.issues
    throw new TypeError(`${formatPath(path.map(({ key }) => key))} ${message}`)
  })
}

function explained<T>(file: string, work: () => T): T {
  try {
    return work()
  } catch (error) {
    throw new InputError(
      `${file}: ${error instanceof RangeError ? 'groups nest too deeply' : messageOf(error).replace(/^[. ]/, '')}`,
    )
  }
}

/** In a name, a placeholder left as it is would give wrong answers with no sign of it. */
function refuseUnfilled(realm: RealmJson, path: string): void {
  const mappers = [...(realm.clients ?? []), ...(realm.clientScopes ?? [])].flatMap(
    (each) => each.protocolMappers ?? [],
  )
  const names = [
    realm.realm,
    ...(realm.roles?.realm ?? []).map(({ name }) => name),
    ...(realm.clients ?? []).map(({ clientId }) => clientId),
    ...(realm.users ?? []).flatMap(({ realmRoles = [] }) => realmRoles),
    ...mappers.flatMap(
      ({ config }) =>
        config?.['included.client.audience'] ?? config?.['included.custom.audience'] ?? [],
    ),
  ]
  // Unlike `${…}`, the other kind is never a message key.
  const others = JSON.stringify([
    realm.roles,
    realm.groups,
    realm.scopeMappings,
    realm.clientScopeMappings,
    realm.clientScopes?.map(({ name }) => name),
    realm.users?.map(({ username, groups, clientRoles }) => [username, groups, clientRoles]),
  ])
  const [other = ''] =
    /[^"]{0,100}\$\(env:[^"]*/.exec(others.includes('$(env:') ? others : '') ?? []
  for (const name of [...names, other]) {
    const variable = name === other ? unfilledOfConfigCli(name) : unfilledVariable(name)
    if (variable !== undefined)
      throw new InputError(
        `${path}: the variable ${variable} is not set, and ${show(name)} has no default`,
      )
  }
}
