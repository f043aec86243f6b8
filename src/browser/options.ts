import { z } from 'zod'
import { fields, httpUrl, listOf, parseOrThrow, text } from '../validation.js'

export interface BrowserOptions {
  /** A confidential client with the standard flow, whose redirect URI is `<appUrl>/auth/callback`. */
  clientId: string
  clientSecret: string
  /** This app's URL as browsers see it. */
  appUrl: string
  /** Each of at least 32 characters. The first seals, and any opens. */
  cookieSecrets: readonly string[]
  /** Other origins that may write by cookie, read answers and be returned to. Default: none. */
  frontendOrigins?: readonly string[]
  /** `'none'` for a front end on another site. Default: `'lax'`. */
  sameSite?: 'lax' | 'none'
  /** Where a page navigation goes in place of a 403: a local path, or a URL on a listed origin. */
  forbiddenPage?: string
}

const MIN_SECRET_LENGTH = 32

const schema = fields({
  clientId: text,
  clientSecret: text,
  appUrl: httpUrl,
  cookieSecrets: listOf(text.refine((secret) => secret.length >= MIN_SECRET_LENGTH, `must have at least ${MIN_SECRET_LENGTH} characters`)),
  frontendOrigins: z
    .array(
      httpUrl.refine(
        (url) => new URL(url).origin === url && !url.includes('*'),
        'must be one origin with no path, such as https://app.example.com',
      ),
      'must be a list',
    )
    .default([]),
  // With 'strict' the cookie would not come along on the way back from Keycloak.
  sameSite: z.enum(['lax', 'none'], "must be 'lax' or 'none'").default('lax'),
  forbiddenPage: text.optional(),
})

export type BrowserSettings = z.output<typeof schema>

export const OPTIONS_NAME = 'realmgate/browser: options'

export const parseBrowserOptions = (options: unknown): BrowserSettings => parseOrThrow(schema, options, OPTIONS_NAME)
