/**
 * Takes the result of an app's callback that nobody awaits. If it is a promise, this handles its
 * rejection, which would otherwise end the process.
 */
export function catchRejection(result: unknown, onError?: (error: unknown) => void): void {
  Promise.resolve(result).catch((error: unknown) => onError?.(error))
}
