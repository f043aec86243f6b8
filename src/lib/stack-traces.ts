// Not so under `node --frozen-intrinsics`.
const CAN_LIMIT_STACK_TRACES =
  Object.getOwnPropertyDescriptor(Error, 'stackTraceLimit')?.writable === true

/** Gives the limit as it was, which the caller must put back before any other code runs. */
export function limitStackTraces(frames: number): number {
  const before = Error.stackTraceLimit
  if (CAN_LIMIT_STACK_TRACES) Error.stackTraceLimit = frames
  return before
}

export function withoutStackTraces<T>(work: () => T): T {
  const limit = limitStackTraces(0)
  try {
    return work()
  } finally {
    limitStackTraces(limit)
  }
}
