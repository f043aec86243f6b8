// pino's own destination blocks, or retries without end at exit, when nothing reads the output.
import { constants, openSync, writeSync } from 'node:fs'
import { hostname } from 'node:os'

/** Lines are written in batches, since a write for each would cost more than the request. */
const BATCH_LENGTH = 8192
const FLUSH_MS = 100
const MAX_BUFFERED_BYTES = 4 * 1024 * 1024
/** At exit, a reader that is merely slow gets this long. */
const EXIT_WAIT_MS = 1000
const EXIT_RETRY_MS = 10
const PINO_WARN = 40

/** Reading `process.stdout` makes Node put a pipe into non-blocking mode. A terminal it keeps blocking, so that is opened again. */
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

/** Standard output behind a bounded buffer. It never blocks: when the buffer is full, lines are dropped and counted. */
export class LogOutput {
  readonly #fd = openStandardOutput()
  #batch = ''
  /** The batches that the output has not taken yet. The first may be the rest of one. */
  readonly #backlog: Buffer[] = []
  #backlogBytes = 0
  #droppedLines = 0
  #reportedLines = 0

  constructor() {
    setInterval(() => this.#flush(), FLUSH_MS).unref()
    process.once('exit', () => this.#flushAtExit())
  }

  get droppedLines(): number {
    return this.#droppedLines
  }

  write(line: string): void {
    if (this.#backlogBytes >= MAX_BUFFERED_BYTES) return void this.#droppedLines++
    this.#batch += line
    if (this.#batch.length >= BATCH_LENGTH) this.#flush()
  }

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
    for (let next = this.#backlog[0]; next; next = this.#backlog[0]) {
      let written: number
      try {
        written = writeSync(this.#fd, next)
      } catch {
        // The pipe is full or closed, or the disk is full. The next flush tries again.
        return
      }
      this.#backlogBytes -= written
      if (written === next.length) this.#backlog.shift()
      else this.#backlog[0] = next.subarray(written)
    }
  }

  #flushAtExit(): void {
    const untilMs = performance.now() + EXIT_WAIT_MS
    for (this.#flush(); this.#backlogBytes > 0 && performance.now() < untilMs; this.#flush())
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, EXIT_RETRY_MS)
  }
}
