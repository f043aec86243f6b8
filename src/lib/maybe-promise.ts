/**
 * A value that is returned synchronously when possible, and as a promise only when something has to
 * be fetched. This keeps promises off a request's fast path.
 */
export type MaybePromise<T> = T | Promise<T>

/**
 * Never use `instanceof Promise`. zone.js and Bluebird replace the global `Promise`, and the result
 * of an `async` function is then not an instance of it.
 */
export const isPromise = (value: unknown): value is Promise<unknown> =>
  typeof (value as { then?: unknown } | null | undefined)?.then === 'function'

/**
 * If a callback of the app has returned a promise that nobody awaits, this handles its rejection,
 * which would otherwise end the process.
 */
export function catchIfPromise(result: unknown, onError?: (error: unknown) => void): void {
  if (isPromise(result)) Promise.resolve(result).catch((error: unknown) => onError?.(error))
}

/** Like `Promise#then`, but calls `next` synchronously if `value` is not a promise. */
export function andThen<T, U>(
  value: MaybePromise<T>,
  next: (value: T) => MaybePromise<U>,
): MaybePromise<U> {
  return isPromise(value) ? value.then(next) : next(value)
}
