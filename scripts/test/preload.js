// Node.js loads this file before each test file (see run-file.ts).
//
// tap tracks every promise with an async hook, only to attribute an uncaught error to its subtest.
// That hook takes up to half the CPU time of a test file, so it is turned off. An uncaught error
// then ends the file's process with its stack trace, which also counts as a failure.
import asyncHooks from 'node:async_hooks'
import { syncBuiltinESMExports } from 'node:module'

asyncHooks.createHook = () => ({ enable() {}, disable() {} })
syncBuiltinESMExports()
