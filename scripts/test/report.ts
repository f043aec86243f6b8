// `npm run test:report`: adds up the saved results of all three suites, so run
// those first. The report fails if a test file has not run. Some code blocks in the docs must be
// run by a test. The report also fails for each such block that no passing test file used.
import { BLOCKS, mustBeRun } from '../../test/support/docs.js'
import { allTestFiles, loadResult, printSummaryAndExit, type FileResult } from './results.js'

/** Prints a failure, and returns a result that counts as one failed assertion. */
function reportFailure(file: string, message: string): FileResult {
  console.log(`FAILED  ${file}: ${message}`)
  return { file, passed: 0, failed: 1, docBlocks: [] }
}

const results = allTestFiles().map(
  (file) => loadResult(file) ?? reportFailure(file, 'it has not run'),
)

const usedBlockIds = new Set(
  results
    .filter(({ failed, skipReason }) => failed === 0 && skipReason === undefined)
    .flatMap(({ docBlocks }) => docBlocks),
)
const unusedBlockFailures = BLOCKS.filter(
  (block) => mustBeRun(block) && !usedBlockIds.has(block.id),
).map(({ page, text }) =>
  reportFailure(page, `no passing test ran the block "${text.split('\n')[0]}"`),
)

printSummaryAndExit([...results, ...unusedBlockFailures])
