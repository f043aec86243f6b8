// Reads and validates realm files: JSON, YAML, export folders and Kubernetes resources.
import { readdirSync, statSync } from 'node:fs'
import { basename, join } from 'node:path'
import { parse as parseLeniently, printParseErrorCode, type ParseError } from 'jsonc-parser'
import * as v from 'valibot'
import { isObject, type Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { formatPath, type Schema } from '../../lib/schema.js'
import { messageOf, show } from '../../lib/show.js'
import { InputError, readTextFile } from '../../lib/text-file.js'
import { keepsBuiltInScopes } from '../model/client-scopes.js'
import { renameOldFields } from '../model/legacy.js'
import {
  fillPlaceholders,
  fillPlainText,
  findConfigCliVariable,
  findUnfilledVariable,
  type Environment,
} from '../model/placeholders.js'
import { realmSchema, usersFileSchema, type RealmJson } from '../model/representation.js'
import { findUnknownFields, type UnknownField } from './unknown-fields.js'
import { parseYaml } from './yaml.js'

export type RealmFile = RealmJson & {
  readonly unknownFields: UnknownField[]
  /** Set if the file is taken to be for keycloak-config-cli, which keeps the built-in client scopes. */
  readonly isForConfigCli?: boolean
  /** Set if the realm was read from a server. */
  readonly live?: {
    /** The user attributes that are needed, but that the admin API does not show. */
    readonly hiddenAttributes: readonly string[]
    /** Whether Keycloak shows stars in place of every secret, as it does from 26.8 on. */
    readonly hidesSecrets: boolean
    /** When each initial access token was made with which a client can still be registered. */
    readonly initialAccessTimes: readonly string[]
  }
}

/** What reading a file has shown, apart from its content. */
interface ReadContext {
  readonly env: Environment
  /** The variables of the placeholders in the text. An escaped `$` starts no placeholder. */
  readonly variables: Set<string>
}

export const MAX_REALM_MEBIBYTES = 256

/** How YAML starts: a document marker, a comment, a directive, a key, or a list item. */
const YAML_START = /^\s*(---|#|%YAML|[\w"'<-]+ *:|- )/
/** How many characters before or after a JSON syntax error are examined to explain it. */
const ERROR_CONTEXT_LENGTH = 200
/** An export folder holds a realm's users in separate files, such as `demo-users-0.json`. */
const USERS_FILE = /-users-\d+\.json$/
const JSON_OR_YAML = /\.(json|ya?ml)$/i

/** A file, or an entry of a Kubernetes ConfigMap or Secret. */
interface Part {
  readonly name: string
  readonly text: string
}

/** Returns every realm in a file, or in a folder such as `kc.sh export --dir` writes. */
export function readRealms(path: string, env: Environment): RealmFile[] {
  const isFolder = statSync(path, { throwIfNoEntry: false })?.isDirectory() === true
  if (!isFolder && USERS_FILE.test(path)) {
    throw new InputError(
      `${path} contains only users. Pass the folder that contains this file instead`,
    )
  }
  const context = { env, variables: new Set<string>() }
  const realms = isFolder
    ? readParts(partsOfFolder(path), context)
    : readPart(partOfFile(path), context, true)
  if (realms.length === 0) {
    throw new InputError(
      `${path} holds no realm${isFolder ? '. The folder must contain a file such as <realm>-realm.json' : ''}`,
    )
  }
  for (const realm of realms) {
    // Keycloak would skip the second part or replace the first, and keycloak-config-cli would merge them.
    if (realms.find((other) => other.realm === realm.realm) !== realm) {
      throw new InputError(
        `${path} has the realm ${show(realm.realm)} in several documents or files, which each importer combines in its own way. Merge them, or read the live realm`,
      )
    }
    assertPlaceholdersFilled(realm, path, context.variables)
  }
  return realms
}

const partOfFile = (name: string): Part => ({ name, text: readTextFile(name, MAX_REALM_MEBIBYTES) })

function partsOfFolder(folder: string): Part[] {
  const files = readdirSync(folder)
    .filter((name) => !name.startsWith('.') && JSON_OR_YAML.test(name))
    .sort((a, b) => a.localeCompare(b, 'en', { numeric: true }))
    .map((name) => join(folder, name))
  const totalBytes = files.reduce(
    (sum, file) => sum + (statSync(file, { throwIfNoEntry: false })?.size ?? 0),
    0,
  )
  if (totalBytes > MAX_REALM_MEBIBYTES * 1024 * 1024) {
    throw new InputError(`${folder} is too large: the limit is ${MAX_REALM_MEBIBYTES} MiB in total`)
  }
  return files.map(partOfFile)
}

/** Keycloak sees a mounted ConfigMap or Secret as a folder. */
function partsOfResource({ kind, data, stringData }: Json, file: string): Part[] {
  if (kind !== 'ConfigMap' && kind !== 'Secret') return []
  const partsOf = (entries: unknown, encoding: BufferEncoding): Part[] =>
    Object.entries(isObject(entries) ? entries : {})
      .filter(([key]) => JSON_OR_YAML.test(key))
      .map(([key, value]) => ({
        name: `${file} > ${key}`,
        text: new TextDecoder().decode(Buffer.from(String(value), encoding)),
      }))
  return [...partsOf(data, kind === 'Secret' ? 'base64' : 'utf8'), ...partsOf(stringData, 'utf8')]
}

function readParts(parts: readonly Part[], context: ReadContext): RealmFile[] {
  const realms = parts
    .filter(({ name }) => !USERS_FILE.test(name))
    .flatMap((part) => readPart(part, context, part.name.endsWith('-realm.json')))
  for (const part of parts.filter(({ name }) => USERS_FILE.test(name))) {
    const [json] = readDocuments(part, context).documents
    const {
      realm: name,
      users = [],
      federatedUsers = [],
    } = validate(usersFileSchema, json, part.name)
    const realm = realms.find((candidate) => candidate.realm === name)
    if (!realm) {
      throw new InputError(
        `${part.name} holds users of the realm ${show(name)}, but ${name}-realm.json is not in the same folder`,
      )
    }
    realm.unknownFields.push(
      ...findUnknownFields(json, 'Realm').map(({ name, message }) => ({
        name,
        message: `${basename(part.name)}: ${message}`,
      })),
    )
    realm.users = [...toList(realm.users), ...users]
    realm.federatedUsers = [...toList(realm.federatedUsers), ...federatedUsers]
  }
  return realms
}

const isKubernetesResource = (item: unknown): item is Json => isObject(item) && 'kind' in item

/**
 * Returns the realms in one part, which may hold a realm, a list, or several YAML documents. Without
 * `mustBeRealm`, anything else is skipped.
 */
function readPart(part: Part, context: ReadContext, mustBeRealm: boolean): RealmFile[] {
  const file = part.name
  const { documents, mayBeForConfigCli } = readDocuments(part, context)
  // `kind: List` is a Kubernetes list of resources, and `null` is an empty YAML document.
  const items = documents
    .flatMap((json) => toList(isObject(json) && json.kind === 'List' ? json.items : json))
    .filter((item) => item !== null)
  const resources = items.filter(isKubernetesResource)
  // The operator's KeycloakRealmImport resource has its realm in `spec.realm`.
  const inResources = [
    ...resources.flatMap(({ spec }) =>
      isObject(spec) && isObject(spec.realm) ? toRealm(spec.realm, file) : [],
    ),
    ...readParts(
      resources.flatMap((resource) => partsOfResource(resource, file)),
      context,
    ),
  ]
  const others = items
    .filter((item) => inResources.length === 0 || !isKubernetesResource(item))
    .flatMap((item) => {
      if (isObject(item) && 'realm' in item) return toRealm(item, file)
      if (!mustBeRealm) return []
      throw new InputError(
        `${file} is not a realm: it has no "realm" field${isObject(item) && 'clientId' in item ? '. The file looks like the export of one client' : ''}`,
      )
    })
  return [...inResources, ...(mayBeForConfigCli ? others.map(asConfigCliFile) : others)]
}

function toRealm(item: Json, file: string): RealmFile {
  const unknownFields = withFileErrors(file, () => findUnknownFields(item, 'Realm'))
  renameOldFields(item)
  const realm = { ...validate(realmSchema, item, file), unknownFields }
  // The console's partial export omits roles and clients unless they are selected, and so does not
  // describe its realm. Only an export says that its default role belongs to the realm's own id.
  const isExport =
    isObject(item.defaultRole) && item.id !== undefined && item.defaultRole.containerId === item.id
  if (isExport && realm.authenticationFlows && !(realm.roles && realm.clients)) {
    throw new InputError(
      `${file} was exported without its ${realm.roles ? 'clients' : 'groups and roles'}. Export it again with both "Include" switches on`,
    )
  }
  return realm
}

/**
 * keycloak-config-cli creates the realm first, and then adds the file's client scopes to the built-in
 * ones. That matters unless the file is an export, which lists those too.
 */
function asConfigCliFile(realm: RealmFile): RealmFile {
  const isExport =
    realm.keycloakVersion !== undefined ||
    toList(realm.clientScopes).some(({ name }) => name === 'profile')
  if (isExport || keepsBuiltInScopes(realm)) return realm
  return {
    ...realm,
    attributes: { ...realm.attributes, CreateDefaultClientScopes: 'true' },
    isForConfigCli: true,
  }
}

/** Keycloak itself reads neither plain YAML nor `$(…)` placeholders. */
function readDocuments(
  { name: file, text }: Part,
  { env, variables }: ReadContext,
): { documents: unknown[]; mayBeForConfigCli: boolean } {
  for (const [, name = ''] of text.matchAll(
    /\$(?:\{(?:env\.)?(?=[\w.-]+\})|\((?:env:)?)([\w.:/-]+)/g,
  )) {
    variables.add(name)
  }
  const isYaml = /\.ya?ml$/i.test(file) || (!/\.json$/i.test(file) && YAML_START.test(text))
  const documents = isYaml
    ? parseYaml(text, file, (scalar) => fillPlainText(scalar, env))
    : [parseJson(text, file, env)]
  return { documents, mayBeForConfigCli: isYaml || text.includes('$(env:') }
}

function parseJson(rawText: string, file: string, env: Environment): unknown {
  const text = fillPlaceholders(rawText, env)
  if (text.trim() === '') throw new InputError(`${file} is empty`)
  try {
    return JSON.parse(text)
  } catch {
    throw new InputError(`${file}${describeJsonError(text)}`)
  }
}

/**
 * Returns the part of the error message that follows the file name. The message of `JSON.parse` is
 * not used, because it has no line number and quotes the surrounding text, which may be a secret.
 */
function describeJsonError(text: string): string {
  const errors: ParseError[] = []
  try {
    parseLeniently(text, errors, { disallowComments: true })
  } catch {
    // The JSON is nested too deeply for this parser to locate the error.
  }
  const [firstError] = errors
  if (!firstError) return ' is not valid JSON'
  const line = text.slice(0, firstError.offset).split('\n').length
  // An unquoted placeholder that was not filled is a syntax error too.
  const variable = text.startsWith('$', firstError.offset)
    ? findUnfilledVariable(text.slice(firstError.offset, firstError.offset + ERROR_CONTEXT_LENGTH))
    : undefined
  if (variable !== undefined) return `, line ${line}: the variable ${variable} is not set`
  const textBefore = text.slice(
    Math.max(0, firstError.offset - ERROR_CONTEXT_LENGTH),
    firstError.offset,
  )
  const isTrailingComma = /,\s*$/.test(textBefore) && /[\]}]/.test(text[firstError.offset] ?? '')
  // The parser's other codes are split into words: `ValueExpected` becomes "value expected".
  const cause = isTrailingComma
    ? 'a comma before a closing bracket'
    : printParseErrorCode(firstError.error)
        .replace('InvalidCommentToken', 'a comment')
        .replace('InvalidSymbol', 'text outside quotes')
        .replace(/\B[A-Z]/g, ' $&')
        .toLowerCase()
  return `, line ${line}: not valid JSON (${cause})`
}

export function validate<T>(schema: Schema<T>, json: unknown, file: string): T {
  return withFileErrors(file, () => {
    const result = v.safeParse(schema, json, { abortEarly: true })
    if (result.success) return result.output
    const [{ path = [], message }] = result.issues
    throw new TypeError(`${formatPath(path.map(({ key }) => key))} ${message}`)
  })
}

/**
 * Runs `action`, and rethrows any error as an `InputError` that names the file. A `RangeError` is a
 * stack overflow, which deeply nested groups cause.
 */
function withFileErrors<T>(file: string, action: () => T): T {
  try {
    return action()
  } catch (error) {
    throw new InputError(
      `${file}: ${error instanceof RangeError ? 'groups nest too deeply' : messageOf(error).replace(/^[. ]/, '')}`,
    )
  }
}

/** Throws if a name still contains a placeholder, which would silently produce wrong results. */
function assertPlaceholdersFilled(
  realm: RealmJson,
  path: string,
  written: ReadonlySet<string>,
): void {
  const mappers = [...(realm.clients ?? []), ...(realm.clientScopes ?? [])].flatMap(
    (owner) => owner.protocolMappers ?? [],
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
  // In other fields, `${…}` may be one of Keycloak's translation keys, such as `${role_admin}`. The
  // fields below are therefore searched only for keycloak-config-cli's `$(env:…)`, which is always
  // a placeholder.
  const otherFieldsJson = JSON.stringify([
    realm.roles,
    realm.groups,
    realm.scopeMappings,
    realm.clientScopeMappings,
    realm.clientScopes?.map(({ name }) => name),
    realm.users?.map(({ username, groups, clientRoles }) => [username, groups, clientRoles]),
  ])
  // The first string that contains `$(env:`, or an empty string. `includes` skips the slower
  // regular expression when there is no match.
  const [configCliPlaceholder = ''] =
    /[^"]{0,100}\$\(env:[^"]*/.exec(otherFieldsJson.includes('$(env:') ? otherFieldsJson : '') ?? []
  for (const name of [...names, configCliPlaceholder]) {
    const variable =
      name === configCliPlaceholder ? findConfigCliVariable(name) : findUnfilledVariable(name)
    if (variable !== undefined && written.has(variable)) {
      throw new InputError(
        `${path}: the variable ${variable} is not set, and ${show(name)} has no default`,
      )
    }
  }
}
