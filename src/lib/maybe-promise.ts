/**
 * A value that is returned synchronously when possible, and as a promise only when something has to
 * be fetched. This keeps promises off a request's fast path.
 */
export type MaybePromise<T> = T | Promise<T>

/** Like `Promise#then`, but calls `next` synchronously if `value` is not a promise. */
export function andThen<T, U>(
  value: MaybePromise<T>,
  next: (value: T) => MaybePromise<U>,
): MaybePromise<U> {
  return value instanceof Promise ? value.then(next) : next(value)
}
