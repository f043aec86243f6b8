// An ESLint plugin with two rules: `no-cycle` forbids import cycles, and `direction` enforces the
// layers of src/. Both rules also count type-only imports, which eslint-plugin-import ignores.
import { readFileSync } from 'node:fs'
import { dirname, join, relative, sep } from 'node:path'
import ts from 'typescript'

/** Returns the path of the imported source file. An import names a `.ts` file as `.js`. */
const resolveImport = (file, specifier) => join(dirname(file), specifier.replace(/\.js$/, '.ts'))

function readRelativeImports(file) {
  try {
    const specifiers = ts
      .preProcessFile(readFileSync(file, 'utf8'))
      .importedFiles.map(({ fileName }) => fileName)
    return specifiers
      .filter((specifier) => specifier.startsWith('.'))
      .map((specifier) => resolveImport(file, specifier))
  } catch {
    // Ignore a missing file, because the compiler already reports it.
    return []
  }
}

/** Returns a chain of imports from `file` to `goal`, or undefined if there is none. */
function findImportChain(file, goal, visited) {
  if (file === goal) return [file]
  if (visited.has(file)) return undefined
  visited.add(file)
  for (const importedFile of readRelativeImports(file)) {
    const chain = findImportChain(importedFile, goal, visited)
    if (chain) return [file, ...chain]
  }
  return undefined
}

/**
 * Returns an ESLint visitor that calls `check` for each relative import, re-export and `import()`.
 * `check` receives the AST node and the path of the imported file.
 */
function createImportVisitor({ filename }, check) {
  const visit = (node) => {
    const specifier = node.source?.value
    if (typeof specifier === 'string' && specifier.startsWith('.')) {
      check(node, resolveImport(filename, specifier))
    }
  }
  return {
    'ImportDeclaration, ExportNamedDeclaration, ExportAllDeclaration, ImportExpression, TSImportType':
      visit,
  }
}

const relativeToSrc = ({ cwd }, file) => relative(join(cwd, 'src'), file).replaceAll(sep, '/')

const noCycle = {
  create(context) {
    const visited = new Set()
    return createImportVisitor(context, (node, importedFile) => {
      const chain = findImportChain(importedFile, context.filename, visited)?.map((file) =>
        relativeToSrc(context, file),
      )
      if (chain) context.report({ node, message: `Import cycle: ${chain.join(' → ')}` })
    })
  },
}

/**
 * Reports an import that goes against the order of the layers. A "part" is a folder or
 * file under src/. The rule has two options:
 * - `layers`: lists of parts, lowest layer first. A part may import from lower layers.
 * - `allowedImports`: for some parts, the only files outside the part that it may import.
 */
const direction = {
  meta: { schema: [{ type: 'object' }] },
  create(context) {
    const [{ layers, allowedImports }] = context.options
    const partOf = (file) => {
      const path = relativeToSrc(context, file)
      return layers.flat().find((part) => `${path}/`.startsWith(`${part}/`)) ?? path
    }
    const layerIndexOf = (part) => layers.findIndex((layer) => layer.includes(part))
    const currentPart = partOf(context.filename)
    if (layerIndexOf(currentPart) < 0) {
      return {
        Program: (node) =>
          context.report({ node, message: `Add ${currentPart} to a layer in eslint.config.js` }),
      }
    }
    return createImportVisitor(context, (node, importedFile) => {
      const importedPart = partOf(importedFile)
      const isAllowed = allowedImports[currentPart]
        ? allowedImports[currentPart].includes(relativeToSrc(context, importedFile))
        : layerIndexOf(importedPart) >= 0 && layerIndexOf(importedPart) < layerIndexOf(currentPart)
      if (importedPart !== currentPart && !isAllowed) {
        context.report({
          node,
          message: `${currentPart} may not import ${relativeToSrc(context, importedFile)}`,
        })
      }
    })
  },
}

export default { rules: { 'no-cycle': noCycle, direction } }
