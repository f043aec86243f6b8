// The service account that reads a live realm, and the rules for where its secret may go.
import { isLoopback, isPlainUrl, withEncodedPath, withoutTrailingSlash } from '../../lib/url.js'
import { InputError } from '../../lib/text-file.js'
import type { ReaderAccount } from '../../realm/server/admin-reader.js'
import { readLiveRealm, type LiveQuery } from '../../realm/server/index.js'
import { buildModel, type RealmModel } from '../../realm/model/model.js'
import { createProxyFetch } from '../../service/proxy.js'
import { READER_VARIABLES, readEnvFile } from './environment.js'

export type RealmQuery = Omit<LiveQuery, 'onCall'>

export const isLiveRealm = (source: string): boolean => /^https?:\/\//i.test(source)

/**
 * Returns the function that reads the realm at `source`. Call this before the user's code is
 * loaded, because that empties the variable with the secret.
 */
export async function createLiveReader(
  source: string,
): Promise<(query: RealmQuery) => Promise<RealmModel>> {
  const realmUrl = parseRealmUrl(source, "a live realm's URL")
  const account = await readAccount(realmUrl)
  return async (query) => {
    const progress = createProgress(realmUrl)
    try {
      return buildModel(
        await readLiveRealm(account, realmUrl, { ...query, onCall: progress.count }),
        realmUrl,
      )
    } finally {
      progress.clear()
    }
  }
}

/** The message does not quote the URL, which may have a password in it. */
function parseRealmUrl(text: string, name: string): string {
  const url = isPlainUrl(text) ? withEncodedPath(withoutTrailingSlash(text)) : ''
  const isRealm = /\/realms\/(?!(\.|%2e){1,2}$)[^/]+$/i.test(url)
  if (isRealm && !/\/admin\/realms\/[^/]+$/.test(url)) return url
  throw new InputError(`${name} must be an issuer, such as https://keycloak.example/realms/shop`)
}

const serverOf = (realmUrl: string): string => realmUrl.slice(0, realmUrl.lastIndexOf('/realms/'))

async function readAccount(realmUrl: string): Promise<ReaderAccount> {
  const fromFile = readEnvFile() ?? {}
  const valueOf = (name: string): string =>
    process.env[name]?.trim() || fromFile[name]?.trim() || ''
  const missing = READER_VARIABLES.filter((name) => valueOf(name) === '')
  if (missing.length > 0) {
    throw new InputError(
      `reading a live realm needs ${missing.join(', ')}. The reader is a client with a service account that has view-realm, view-clients and view-users`,
    )
  }
  // The `.env` file may be part of a change that is under review.
  const isSecretInEnvironment = Boolean(process.env.REALMGATE_READER_SECRET?.trim())
  if (isSecretInEnvironment && !process.env.REALMGATE_READER_ISSUER?.trim()) {
    throw new InputError(
      'REALMGATE_READER_SECRET is set in the environment, so REALMGATE_READER_ISSUER must be too. A .env file does not decide where that secret goes',
    )
  }
  const issuer = parseRealmUrl(valueOf('REALMGATE_READER_ISSUER'), 'REALMGATE_READER_ISSUER')
  if (!issuer.startsWith('https:') && !isLoopback(issuer)) {
    throw new InputError('REALMGATE_READER_ISSUER must use HTTPS, unless it is on this machine')
  }
  if (realmUrl !== issuer && issuer !== `${serverOf(realmUrl)}/realms/master`) {
    throw new InputError(
      `the reader belongs to ${issuer}, so it cannot read ${realmUrl}. A reader can only read its own realm, unless it belongs to the master realm of the same server`,
    )
  }
  // A proxy could read a call that is not encrypted.
  const proxyUrl = issuer.startsWith('https:') ? valueOf('KEYCLOAK_PROXY_URL') : ''
  if (proxyUrl !== '' && !URL.canParse(proxyUrl)) {
    throw new InputError('KEYCLOAK_PROXY_URL must be a URL')
  }
  return {
    issuer,
    clientId: valueOf('REALMGATE_READER_ID'),
    secret: valueOf('REALMGATE_READER_SECRET'),
    fetch: await createProxyFetch(proxyUrl || undefined),
  }
}

/** Shows a count of the calls on a terminal, and nothing in a log. */
function createProgress(realmUrl: string): { count: () => void; clear: () => void } {
  const { stderr } = process
  let calls = 0
  let isShown = stderr.isTTY
  const replaceLine = (text: string): void => {
    if (isShown) stderr.write(`\r\x1B[K${text.slice(0, (stderr.columns || 80) - 1)}`)
  }
  return {
    count: () => replaceLine(`Reading the realm: call ${++calls} to ${new URL(realmUrl).host}`),
    clear() {
      replaceLine('')
      // After a failure, calls that were waiting for a token may still start.
      isShown = false
    },
  }
}
