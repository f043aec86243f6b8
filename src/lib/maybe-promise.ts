/** A result that is at hand without a promise whenever nothing has to be fetched. */
export type MaybePromise<T> = T | Promise<T>

export function andThen<T, U>(
  value: MaybePromise<T>,
  next: (value: T) => MaybePromise<U>,
): MaybePromise<U> {
  return value instanceof Promise ? value.then(next) : next(value)
}
