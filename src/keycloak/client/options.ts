// The options for a confidential client, which `introspection` and the browser plugin share.
import * as v from 'valibot'
import { callback, nonBlankString, nonEmptyArray, type Schema } from '../../lib/schema.js'
import { messageOf } from '../../lib/show.js'
import { parsePrivateKey, type PrivateKeyInput } from './private-key.js'

type Secrets = string | readonly string[]

/** A client's id, and exactly one of `clientSecret`, `privateKey` and `clientAssertion`. */
export interface ClientOptions {
  clientId: string
  /**
   * A secret, a list of secrets to try in order, or a function that returns either. A function is
   * called again after a rejection, and when its result is a minute old.
   */
  clientSecret?: Secrets | (() => Secrets | Promise<Secrets>)
  /**
   * For Keycloak's "Signed JWT": PEM, a JWK, a `KeyObject`, or a function that returns one. A JWK's
   * `kid` and `alg` are used. A function is called as often as one for `clientSecret`.
   */
  privateKey?: PrivateKeyInput | (() => PrivateKeyInput | Promise<PrivateKeyInput>)
  /** Returns a JWT, such as a Kubernetes service account's. It is called for each call. */
  clientAssertion?: () => string | Promise<string>
}

const CREDENTIAL_KINDS = ['clientSecret', 'privateKey', 'clientAssertion'] as const

export type CredentialKind = (typeof CREDENTIAL_KINDS)[number]

const kindsOf = (options: ClientOptions): CredentialKind[] =>
  CREDENTIAL_KINDS.filter((kind) => options[kind] !== undefined)

export const credentialKindOf = (options: ClientOptions): CredentialKind =>
  kindsOf(options)[0] ?? 'clientSecret'

export const secretsSchema: Schema<Secrets> = v.lazy((value) =>
  Array.isArray(value) ? nonEmptyArray(nonBlankString) : nonBlankString,
)

const privateKeySchema = v.pipe(
  v.custom<PrivateKeyInput>(() => true),
  v.rawCheck(({ dataset, addIssue }) => {
    try {
      parsePrivateKey(dataset.value)
    } catch (error) {
      addIssue({ message: messageOf(error) })
    }
  }),
)

const orFunction = <T>(schema: Schema<T>): Schema<T | (() => T | Promise<T>)> =>
  v.lazy((value) => (typeof value === 'function' ? callback<() => T | Promise<T>>() : schema))

/** `docker run --env-file` keeps the quotes around a value, which then matches no client. */
export const clientIdSchema: Schema<string> = v.pipe(
  nonBlankString,
  v.check(
    (id) => !/^["']|["']$/.test(id),
    'starts or ends with a quote. Remove the quotes from the environment variable that sets it',
  ),
)

export const clientShape = {
  clientId: clientIdSchema,
  clientSecret: v.optional(orFunction(secretsSchema)),
  privateKey: v.optional(orFunction(privateKeySchema)),
  clientAssertion: v.optional(callback<() => string | Promise<string>>()),
}

/** Adds the rule of exactly one credential to a schema that includes `clientShape`. */
export const withOneCredential = <T extends ClientOptions>(schema: Schema<T>): Schema<T> =>
  v.pipe(
    schema,
    v.check(
      (options) => kindsOf(options).length === 1,
      ({ input }) =>
        kindsOf(input).length === 0
          ? 'needs a clientSecret, a privateKey or a clientAssertion'
          : `has ${kindsOf(input).join(' and ')}, but can have only one of them`,
    ),
  )
