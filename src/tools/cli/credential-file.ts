// Reads the file that holds the credential of the service's client.
import { readFileSync } from 'node:fs'
import { describeKeystore, parsePrivateKey } from '../../keycloak/client/private-key.js'
import { messageOf } from '../../lib/show.js'
import { readTextFile } from '../../lib/text-file.js'
import type { Credential } from '../../service/app.js'
import { SettingError, type ServiceSettings } from '../../service/settings.js'

const MAX_FILE_MEBIBYTES = 1
const PLAIN_PATH = /^\.{0,2}\/[\w./ -]{1,200}$/

/**
 * Returns `undefined` if no file is in use. A file is read now, so that a mistake stops the
 * start, and again whenever the plugin asks, so that a changed file needs no restart.
 */
export function readCredentialFile(settings: ServiceSettings): Credential | undefined {
  const {
    KEYCLOAK_CLIENT_SECRET_FILE: secretFile,
    KEYCLOAK_CLIENT_KEY_FILE: keyFile,
    KEYCLOAK_CLIENT_ASSERTION_FILE: assertionFile,
  } = settings
  if (secretFile !== undefined) {
    return { clientSecret: fileReader('KEYCLOAK_CLIENT_SECRET_FILE', secretFile, (text) => text) }
  }
  if (keyFile !== undefined) {
    return { privateKey: fileReader('KEYCLOAK_CLIENT_KEY_FILE', keyFile, checkKey) }
  }
  if (assertionFile === undefined) return undefined
  return { clientAssertion: fileReader('KEYCLOAK_CLIENT_ASSERTION_FILE', assertionFile, checkJwt) }
}

/** `parse` throws an error whose message continues the file's path, and never quotes the text. */
function fileReader<T>(variable: string, path: string, parse: (text: string) => T): () => T {
  function read(): T {
    let text: string
    try {
      text = readTextFile(path, MAX_FILE_MEBIBYTES).trim()
    } catch (error) {
      // Saving a keystore as UTF-8, as the usual message advises, would destroy it.
      const keystore =
        messageOf(error).includes('UTF-8') && describeKeystore(readFileSync(path, 'utf8'))
      if (keystore) throw new SettingError(`${variable}: ${path} ${keystore}`)
      // The variable may hold the credential itself by mistake, which must not be printed.
      const problem = PLAIN_PATH.test(path)
        ? messageOf(error)
        : 'it must be the path of a readable file'
      throw new SettingError(`${variable}: ${problem}`)
    }
    try {
      if (text === '') throw new Error('is empty')
      return parse(text)
    } catch (error) {
      throw new SettingError(`${variable}: ${path} ${messageOf(error)}`)
    }
  }
  read()
  return read
}

function checkKey(text: string): string {
  parsePrivateKey(text)
  return text
}

function checkJwt(text: string): string {
  if (/^[\w-]+\.[\w-]+\.[\w-]+$/.test(text)) return text
  throw new Error('must hold one JWT, and nothing else')
}
