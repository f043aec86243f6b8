import type { FastifyRequest } from 'fastify'
import type { IssuerSetup } from './claims.js'
import type { Directory } from './directory.js'
import type { Logins } from './logins.js'
import type { Tokens } from './tokens.js'

/** Everything that one test issuer knows. Its endpoints and its members share it. */
export interface IssuerState extends IssuerSetup {
  readonly directory: Directory
  readonly tokens: Tokens
  readonly logins: Logins
}

/** Returns the state of the realm that a request names. */
export type StateOf = (request: FastifyRequest) => IssuerState
