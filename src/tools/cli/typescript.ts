// Makes Node.js load a project's TypeScript as it is written: with the project's own tsx, or else by
// Node's type stripping. Realmgate has no compiler.
import { existsSync } from 'node:fs'
import { createRequire, Module } from 'node:module'
import { dirname, join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { isObject } from '../../lib/json.js'
import { PACKAGE_ROOT } from '../../lib/package-root.js'
import { messageOf } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'

export const isTypeScript = (path: string): boolean => /\.[cm]?tsx?$/.test(path)

const INSTALL_TSX = 'Run "npm install --save-dev tsx" in its project'

/** Returns the nearest file of that name in the folder or above it. */
export function findUp(folder: string, name: string): string | undefined {
  if (existsSync(join(folder, name))) return join(folder, name)
  return dirname(folder) === folder ? undefined : findUp(dirname(folder), name)
}

/**
 * In a CommonJS project, tsx would compile this package into a second copy, whose routes the commands
 * cannot see. So `require` is given the modules that are already loaded.
 */
async function shareThisCopy(require: NodeJS.Require): Promise<void> {
  for (const entry of ['index', 'browser/index', 'redis/index']) {
    const url = new URL(`dist/${entry}.js`, PACKAGE_ROOT)
    const exports = { ...((await import(url.href)) as object), __esModule: true }
    require.cache[fileURLToPath(url)] ??= Object.assign(new Module(url.href), {
      exports,
      loaded: true,
    })
  }
}

const stripsTypes = (): boolean =>
  Boolean((process.features as { typescript?: unknown }).typescript)

interface TsxApi {
  register: (options: { tsconfig: string | undefined }) => () => unknown
}

let unregisterTsx: Array<() => unknown> = []

/** Call this before importing the file. */
export async function prepareToLoad(file: string): Promise<void> {
  const require = createRequire(file)
  // The user may have started the command through tsx.
  const hasLoader = unregisterTsx.length === 0 && '.ts' in require.extensions && !stripsTypes()
  if (hasLoader) await shareThisCopy(require)
  if (!isTypeScript(file)) return
  // @fastify/autoload skips .ts files unless it recognizes a loader.
  process.env.FASTIFY_AUTOLOAD_TYPESCRIPT ??= '1'
  try {
    require.resolve('tsx')
  } catch {
    if (hasLoader || stripsTypes()) return
    throw new InputError(
      `${file} is TypeScript, which Node.js ${process.versions.node} cannot load by itself. ${INSTALL_TSX}`,
    )
  }
  // `diff` loads two versions of an app, and the path aliases of each must lead to its own files.
  for (const unregister of unregisterTsx) await unregister()
  await shareThisCopy(require)
  // The CommonJS build of its ES module hooks does not find its own files.
  const esmApi = pathToFileURL(require.resolve('tsx/esm/api').replace(/\.cjs$/, '.mjs'))
  const apis = [require('tsx/cjs/api'), await import(esmApi.href)] as TsxApi[]
  const chosen = process.env.TSX_TSCONFIG_PATH
  const tsconfig = chosen ?? findUp(dirname(file), 'tsconfig.json')
  // Its CommonJS hooks take the file only from this variable.
  if (tsconfig !== undefined) process.env.TSX_TSCONFIG_PATH = tsconfig
  try {
    unregisterTsx = apis.map((api) => api.register({ tsconfig }))
  } finally {
    if (chosen === undefined) delete process.env.TSX_TSCONFIG_PATH
  }
}

/** Returns the sentences to add to an error that may come from how TypeScript is loaded, or else nothing. */
export function compilerHintFor(file: string, error: unknown): string {
  const needsCompiler =
    isObject(error) &&
    (/MODULE_NOT_FOUND|UNKNOWN_FILE_EXTENSION|UNSUPPORTED_(TYPESCRIPT|DIR)/.test(
      String(error.code),
    ) ||
      /outside a module|export named/.test(messageOf(error)))
  if (!needsCompiler || !isTypeScript(file)) return ''
  if (unregisterTsx.length === 0) {
    return `. Node.js by itself can at most strip types, and knows nothing of tsconfig.json. ${INSTALL_TSX}`
  }
  return /Cannot find (package|module) '[@~#]\//.test(messageOf(error))
    ? '. If that alias is not in the nearest tsconfig.json, name its file in TSX_TSCONFIG_PATH'
    : ''
}
