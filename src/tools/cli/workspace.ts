// The packages of a monorepo, which an app imports through links in `node_modules`.
import { existsSync, readdirSync, readFileSync, realpathSync } from 'node:fs'
import { dirname, join, relative, resolve, sep } from 'node:path'
import { show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import { findUp } from './typescript.js'

const PACKAGE_NAME = 'fastify-realmgate'

/** Returns the nearest folder, at or above this one, that declares workspaces. */
export function workspaceRootOf(folder: string): string | undefined {
  const manifest = findUp(folder, 'package.json')
  if (manifest === undefined) return undefined
  const root = dirname(manifest)
  const isRoot =
    existsSync(join(root, 'pnpm-workspace.yaml')) ||
    /"workspaces"\s*:/.test(readFileSync(manifest, 'utf8'))
  return isRoot ? root : dirname(root) === root ? undefined : workspaceRootOf(dirname(root))
}

function packageNamesIn(modules: string): string[] {
  return (existsSync(modules) ? readdirSync(modules) : []).flatMap((name) =>
    name.startsWith('@') ? readdirSync(join(modules, name)).map((each) => `${name}/${each}`) : name,
  )
}

/**
 * An old checkout inside the new one finds the new one's `node_modules`. It would then run the new code of
 * each workspace package, and a change to access in one would not show.
 */
export function assertOwnWorkspacePackages(oldFile: string, newFile: string): void {
  const [old, current] = [oldFile, newFile].map((file) => workspaceRootOf(dirname(resolve(file))))
  if (old === undefined || current === undefined || old === current) return
  const targetOf = (root: string, name: string): string | undefined => {
    const link = findUp(root, join('node_modules', name))
    return link && realpathSync(link)
  }
  const shared = packageNamesIn(join(current, 'node_modules')).filter((name) => {
    const target = targetOf(old, name)
    const path = target === undefined ? '..' : relative(realpathSync(current), target)
    return (
      name !== PACKAGE_NAME &&
      target === targetOf(current, name) &&
      !path.split(sep).some((part) => part === '..' || part === 'node_modules') &&
      existsSync(join(old, path))
    )
  })
  if (shared.length === 0) return
  throw new InputError(
    `${oldFile} would load the new version of the workspace packages ${show(shared)}. Install the packages in ${relative('.', old)}, and then remove its node_modules/${PACKAGE_NAME}`,
  )
}
