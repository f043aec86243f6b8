/** A result that is at hand without a promise whenever nothing has to be fetched. */
export type Eventually<T> = T | Promise<T>

export function andThen<T, U>(
  value: Eventually<T>,
  next: (value: T) => Eventually<U>,
): Eventually<U> {
  return value instanceof Promise ? value.then(next) : next(value)
}
