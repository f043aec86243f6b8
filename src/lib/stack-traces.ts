// `Error.stackTraceLimit` is read-only under `node --frozen-intrinsics`.
const CAN_LIMIT_STACK_TRACES =
  Object.getOwnPropertyDescriptor(Error, 'stackTraceLimit')?.writable === true

/**
 * Sets `Error.stackTraceLimit` and returns the previous limit. The setting is global, so the caller
 * must restore it before any other code runs.
 */
export function limitStackTraces(frames: number): number {
  const previousLimit = Error.stackTraceLimit
  if (CAN_LIMIT_STACK_TRACES) Error.stackTraceLimit = frames
  return previousLimit
}

/** Runs synchronous `work`. Errors that are created meanwhile capture no stack trace. */
export function withoutStackTraces<T>(work: () => T): T {
  const previousLimit = limitStackTraces(0)
  try {
    return work()
  } finally {
    limitStackTraces(previousLimit)
  }
}
