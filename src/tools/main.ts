#!/usr/bin/env node
import { run } from './run.js'

// Ignore EPIPE: a consumer such as `head` may close the pipe before all output is written.
process.stdout.on('error', () => undefined)

const exitCode = await run(process.argv.slice(2))
// The inspected app may have left timers or connections open, so exit explicitly once stdout and
// stderr are flushed. The callback of an empty write runs after all earlier writes. There is no
// exit code if the command started a server, which must keep running.
if (exitCode !== undefined) {
  process.stdout.write('', () => process.stderr.write('', () => process.exit(exitCode)))
}
