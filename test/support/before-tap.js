// `npx --no tap` runs this first. Many tests use the built package, and some use the example.
import { execFileSync } from 'node:child_process'
import { tsImport } from 'tsx/esm/api'

// Without these variables, tap would report the coverage of the build script.
const env = {
  ...process.env,
  NODE_OPTIONS: '',
  NODE_V8_COVERAGE: '',
  _TAPJS_PROCESSINFO_COVERAGE_: '0',
}
execFileSync(process.execPath, ['scripts/build.js', '--if-changed'], { stdio: 'inherit', env })
const { installExample } = await tsImport('../../scripts/install-example.ts', import.meta.url)
installExample()
