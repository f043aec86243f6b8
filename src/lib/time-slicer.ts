import { setImmediate } from 'node:timers/promises'

const SLICE_MS = 10

/** Lets long work give way to the event loop. All work that shares one slicer shares its slices. */
export class TimeSlicer {
  #sliceEndMs = 0
  #nextSlice: Promise<void> | undefined

  get isSliceOver(): boolean {
    return performance.now() >= this.#sliceEndMs
  }

  /** Others may use up the new slice first, so call this for as long as `isSliceOver`. */
  nextSlice(): Promise<void> {
    return (this.#nextSlice ??= setImmediate().then(() => {
      this.#nextSlice = undefined
      this.#sliceEndMs = performance.now() + SLICE_MS
    }))
  }
}
