// A full garbage collection that finds no pending `process.nextTick` drops the hidden class of Node's tick objects, and
// V8 then builds each one on its slow path for good: about a fifth of a simple request. The token cache makes such
// collections certain, so one tick object is kept alive.
import { executionAsyncResource } from 'node:async_hooks'

const kept: object[] = []

export function keepNextTickFast(): void {
  if (kept.length === 0) process.nextTick(() => kept.push(executionAsyncResource()))
}
