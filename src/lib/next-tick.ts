// Works around a V8 slowdown. If a full garbage collection runs while no `process.nextTick` is
// pending, V8 drops the hidden class of Node's tick objects. From then on it builds every tick
// object on its slow path, which costs about a fifth of a simple request. The token cache
// guarantees that full collections happen, so this module keeps one tick object alive.
import { executionAsyncResource } from 'node:async_hooks'

const retainedTicks: object[] = []

export function keepNextTickFast(): void {
  if (retainedTicks.length === 0) {
    process.nextTick(() => retainedTicks.push(executionAsyncResource()))
  }
}
