// Works around a V8 slowdown. If a full garbage collection runs while no `process.nextTick` is
// pending, V8 drops the hidden class of Node's tick objects. From then on V8 builds every tick
// object on its slow path, which costs about a fifth of a simple request. Full collections are
// certain to happen, because the token cache evicts long-lived objects.
import { executionAsyncResource } from 'node:async_hooks'

const retainedTicks: object[] = []

/** Keeps one tick object alive for the life of the process, so that V8 keeps its hidden class. */
export function keepNextTickFast(): void {
  if (retainedTicks.length === 0) {
    process.nextTick(() => retainedTicks.push(executionAsyncResource()))
  }
}
