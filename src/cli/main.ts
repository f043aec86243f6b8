#!/usr/bin/env node
import { run } from './run.js'

// A reader such as `head` may leave before we have finished.
process.stdout.on('error', () => undefined)

const exitCode = await run(process.argv.slice(2))
// A user's app may have left timers or connections behind, so the process is ended once its output is out.
if (exitCode !== undefined)
  process.stdout.write('', () => process.stderr.write('', () => process.exit(exitCode)))
