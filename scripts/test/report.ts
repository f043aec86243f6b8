// Run this after `npm test` and `npm run test:release`. It adds up both, and fails for a test file
// that neither of them ran, and for a code block of the docs that no passing test file used.
import { BLOCKS, mustBeRun } from '../../test/support/docs.js'
import { allTestFiles, loadResult, printSummaryAndExit, type FileResult } from './results.js'

function failure(file: string, message: string): FileResult {
  console.log(`FAILED  ${file}: ${message}`)
  return { file, passed: 0, failed: 1, docBlocks: [] }
}

const results = allTestFiles().map((file) => loadResult(file) ?? failure(file, 'it has not run'))

const blocksRun = new Set(
  results
    .filter(({ failed, skipReason }) => failed === 0 && skipReason === undefined)
    .flatMap(({ docBlocks }) => docBlocks),
)
const blocksNotRun = BLOCKS.filter((block) => mustBeRun(block) && !blocksRun.has(block.id)).map(
  ({ page, text }) => failure(page, `no passing test ran the block "${text.split('\n')[0]}"`),
)

printSummaryAndExit([...results, ...blocksNotRun])
