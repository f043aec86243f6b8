/** A shorter secret could be a common word, and removing that would garble the text. */
const MIN_SECRET_LENGTH = 8
/** A word that shares this many characters with a secret is taken to be part of it. */
const PART_LENGTH = 16
const LONG_WORD = new RegExp(`[\\w-]{${PART_LENGTH},}`, 'g')
/** The text is cut to this length, which bounds the work. */
const MAX_TEXT_LENGTH = 2000

/**
 * Removes secrets from a text that is meant for the log. A gateway may quote a request in its error,
 * and may cut or encode it. So this also removes each word that starts or ends with part of a secret.
 */
export function redact(text: string, secrets: readonly string[]): string {
  const isPartOfSecret = (word: string): boolean =>
    [word.slice(0, PART_LENGTH), word.slice(-PART_LENGTH)].some((part) =>
      secrets.some((secret) => secret.includes(part)),
    )
  return secrets
    .filter((secret) => secret.length >= MIN_SECRET_LENGTH)
    .reduce((rest, secret) => rest.replaceAll(secret, '[credential]'), text)
    .slice(0, MAX_TEXT_LENGTH)
    .replace(LONG_WORD, (word) => (isPartOfSecret(word) ? '[credential]' : word))
}
