// A replacement for pino's default destination. When nothing reads the output, that destination
// blocks, or retries forever at exit.
import { constants, openSync, writeSync } from 'node:fs'
import { hostname } from 'node:os'

/** Lines are written in batches, because one write per line would cost more than the request. */
const BATCH_LENGTH = 8192
const FLUSH_MS = 100
const MAX_BUFFERED_BYTES = 4 * 1024 * 1024
/** How long the process waits at exit for a slow reader to take the remaining lines. */
const EXIT_WAIT_MS = 1000
const EXIT_RETRY_MS = 10
/** pino's number for the `warn` level. */
const PINO_WARN = 40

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
 * Writes to standard output through a bounded buffer, and never blocks. When the buffer is full,
 * lines are dropped and counted.
 */
export class LogOutput {
  readonly #fd = openStandardOutput()
  #batch = ''
  /** The batches that have not been written yet. The first may be the rest of a partial write. */
  readonly #backlog: Buffer[] = []
  #backlogBytes = 0
  #droppedLines = 0
  /** How many dropped lines have already been reported in a warning. */
  #reportedLines = 0

  constructor() {
    setInterval(() => this.#flush(), FLUSH_MS).unref()
    process.once('exit', () => this.#flushAtExit())
  }

  get droppedLines(): number {
    return this.#droppedLines
  }

  write(line: string): void {
    if (this.#backlogBytes >= MAX_BUFFERED_BYTES) {
      this.#droppedLines++
      return
    }
    this.#batch += line
    if (this.#batch.length >= BATCH_LENGTH) this.#flush()
  }

  /**
   * Writes as much as standard output accepts. Once the buffer has room again, also logs how many
   * lines were dropped.
   */
  #flush(): void {
    this.#queueBatch()
    this.#drain()
    const dropped = this.#droppedLines - this.#reportedLines
    if (dropped === 0 || this.#backlogBytes >= MAX_BUFFERED_BYTES) return
    this.#reportedLines = this.#droppedLines
    const msg = 'Log lines were dropped, because standard output was not read'
    this.#batch = `${JSON.stringify({ level: PINO_WARN, time: Date.now(), pid: process.pid, hostname: hostname(), dropped, msg })}\n`
    this.#flush()
  }

  #queueBatch(): void {
    if (this.#batch === '') return
    const bytes = Buffer.from(this.#batch)
    this.#batch = ''
    this.#backlog.push(bytes)
    this.#backlogBytes += bytes.length
  }

  #drain(): void {
    for (let chunk = this.#backlog[0]; chunk; chunk = this.#backlog[0]) {
      let written: number
      try {
        written = writeSync(this.#fd, chunk)
      } catch {
        // The pipe is full or closed, or the disk is full. The next flush retries.
        return
      }
      this.#backlogBytes -= written
      if (written === chunk.length) this.#backlog.shift()
      else this.#backlog[0] = chunk.subarray(written)
    }
  }

  #flushAtExit(): void {
    const deadlineMs = performance.now() + EXIT_WAIT_MS
    this.#flush()
    while (this.#backlogBytes > 0 && performance.now() < deadlineMs) {
      // Sleep synchronously, because timers do not run in an `exit` handler.
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, EXIT_RETRY_MS)
      this.#flush()
    }
  }
}
