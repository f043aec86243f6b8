import { runInThisProcess } from './app-process.js'

await runInThisProcess()
