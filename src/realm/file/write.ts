// Turns a realm into the text of a file, in which secrets are the only placeholders.
import { randomUUID } from 'node:crypto'
import { compareText, type Json } from '../../lib/json.js'

/** Keycloak's own texts with a placeholder's syntax, which it does not take from the environment. */
const KEYCLOAKS_OWN = 'client_id|authBaseUrl|authAdminUrl'

class Placeholder {
  readonly variable: string

  constructor(variable: string) {
    this.variable = variable
  }
}

/** Names a variable for each client's secret, such as `WEB_SECRET`. */
export class SecretVariables {
  readonly #byClient = new Map<string, string>()

  constructor(clientIds: readonly string[]) {
    for (const clientId of clientIds.toSorted(compareText)) {
      const base = `${clientId
        .toUpperCase()
        .replace(/[^A-Z\d]/g, '_')
        .replace(/^(?=\d)/, '_')}_SECRET`
      // `a-b` and `a.b` must not share a secret.
      const taken = this.names
      let variable = base
      for (let suffix = 2; taken.includes(variable); suffix++) variable = `${base}_${suffix}`
      this.#byClient.set(clientId, variable)
    }
  }

  get names(): string[] {
    return [...this.#byClient.values()]
  }

  /** Returns the value for a client's `secret` field, which only `toRealmFileText` can write. */
  placeholderFor(clientId: string): unknown {
    const variable = this.#byClient.get(clientId)
    return variable === undefined ? undefined : new Placeholder(variable)
  }
}

/**
 * Keycloak fills placeholders in a file's text before it parses the JSON. So any other `${` or `$(`
 * gets an escaped dollar sign, and stays the text that it is.
 */
export function toRealmFileText(realm: Json): string {
  const marker = randomUUID()
  return JSON.stringify(
    realm,
    (_key, value: unknown) => (value instanceof Placeholder ? marker + value.variable : value),
    2,
  )
    .replace(new RegExp(`\\$(?=\\(|\\{(?!(?:${KEYCLOAKS_OWN})\\}))`, 'g'), '\\u0024')
    .replace(new RegExp(`${marker}(\\w+)`, 'g'), '$${$1}')
}
