/** A request that the test issuer refuses. It is sent as an OAuth error, or as a page to a browser. */
export class OAuthError extends Error {
  readonly statusCode: number
  /** The response's `error` field. The message is its `error_description`. */
  readonly error: string

  constructor(statusCode: number, error: string, description: string) {
    super(description)
    this.statusCode = statusCode
    this.error = error
  }
}

export const invalidRequest = (description: string): OAuthError =>
  new OAuthError(400, 'invalid_request', description)

export const invalidGrant = (description: string): OAuthError =>
  new OAuthError(400, 'invalid_grant', description)
