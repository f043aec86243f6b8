import { constants, openSync } from 'node:fs'
import pino from 'pino'

/** Lines are written in batches, because one write per line would cost more than the request. */
const BATCH_LENGTH = 8192
const FLUSH_MS = 100
const MAX_BUFFERED_BYTES = 4 * 1024 * 1024
/** How long the process waits at exit for a slow reader to take the remaining lines. */
const EXIT_WAIT_MS = 1000
const EXIT_RETRY_MS = 10

/**
 * Returns a file descriptor for non-blocking writes to standard output. Accessing `process.stdout`
 * makes Node put a pipe into non-blocking mode. Node leaves a terminal in blocking mode, so a
 * terminal is opened again with `O_NONBLOCK`.
 */
function openStandardOutput(): number {
  const { fd, isTTY } = process.stdout
  try {
    return isTTY
      ? openSync('/dev/stdout', constants.O_WRONLY | constants.O_NONBLOCK | constants.O_NOCTTY)
      : fd
  } catch {
    return fd
  }
}

/**
 * pino's destination, set never to wait for the reader of standard output. When its buffer is full,
 * lines are dropped and counted. With `sync: false` it would retry forever at exit.
 */
export class LogOutput {
  readonly stream = pino.destination({
    fd: openStandardOutput(),
    sync: true,
    minLength: BATCH_LENGTH,
    maxLength: MAX_BUFFERED_BYTES,
    retryEAGAIN: () => false,
  })
  droppedLines = 0
  #reportedLines = 0
  #hasWriteFailed = false

  constructor() {
    // The pipe is full or closed, or the disk is full. The lines stay buffered for the next flush.
    // pino's own listener would stop logging for good, although a named pipe can get a new reader.
    this.stream.removeAllListeners('error').on('error', () => (this.#hasWriteFailed = true))
    this.stream.on('drop', () => this.droppedLines++)
    setInterval(() => this.#flush(), FLUSH_MS).unref()
    process.once('exit', () => {
      const deadlineMs = performance.now() + EXIT_WAIT_MS
      while (!this.#flush() && performance.now() < deadlineMs) {
        // Timers do not run in an `exit` handler.
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, EXIT_RETRY_MS)
      }
    })
  }

  /** Returns whether all lines have been written. */
  #flush(): boolean {
    this.#hasWriteFailed = false
    this.stream.flush()
    const dropped = this.droppedLines - this.#reportedLines
    if (dropped > 0 && !this.#hasWriteFailed) {
      this.#reportedLines = this.droppedLines
      pino(this.stream).warn(
        { dropped },
        'Log lines were dropped, because standard output was not read',
      )
    }
    // A flush leaves the last batch behind if that is short.
    this.stream.flush()
    return !this.#hasWriteFailed
  }
}
