// Two rules about imports. They count type imports too, which the rule of eslint-plugin-import passes over.
import { readFileSync } from 'node:fs'
import { dirname, join, relative, sep } from 'node:path'
import ts from 'typescript'

const resolveImport = (file, specifier) => join(dirname(file), specifier.replace(/\.js$/, '.ts'))

function importsOf(file) {
  try {
    const specifiers = ts
      .preProcessFile(readFileSync(file, 'utf8'))
      .importedFiles.map(({ fileName }) => fileName)
    return specifiers
      .filter((specifier) => specifier.startsWith('.'))
      .map((specifier) => resolveImport(file, specifier))
  } catch {
    // The compiler reports a file that is missing.
    return []
  }
}

/** The chain of imports that leads from `file` to `goal`, if there is one. */
function chainTo(goal, file, passed) {
  if (file === goal) return [file]
  if (passed.has(file)) return undefined
  passed.add(file)
  for (const next of importsOf(file)) {
    const chain = chainTo(goal, next, passed)
    if (chain) return [file, ...chain]
  }
  return undefined
}

/** Calls `check` with the node and the file of each relative import, re-export and `import()`. */
function eachImport({ filename }, check) {
  const visit = (node) => {
    const specifier = node.source?.value
    if (typeof specifier === 'string' && specifier.startsWith('.'))
      check(node, resolveImport(filename, specifier))
  }
  return {
    'ImportDeclaration, ExportNamedDeclaration, ExportAllDeclaration, ImportExpression, TSImportType':
      visit,
  }
}

const inSource = ({ cwd }, file) => relative(join(cwd, 'src'), file).replaceAll(sep, '/')

const noCycle = {
  create(context) {
    const passed = new Set()
    return eachImport(context, (node, target) => {
      const chain = chainTo(context.filename, target, passed)?.map((file) =>
        inSource(context, file),
      )
      if (chain) context.report({ node, message: `A circle of imports: ${chain.join(' → ')}` })
    })
  },
}

/** Takes `layers`, lowest first, each a list of names under src/; and `only`, the files that some of them are limited to. */
const direction = {
  meta: { schema: [{ type: 'object' }] },
  create(context) {
    const [{ layers, only }] = context.options
    const partOf = (file) => inSource(context, file).split('/')[0]
    const levelOf = (part) => layers.findIndex((layer) => layer.includes(part))
    const own = partOf(context.filename)
    if (levelOf(own) < 0)
      return {
        Program: (node) =>
          context.report({ node, message: `Give ${own} its layer in eslint.config.js` }),
      }
    return eachImport(context, (node, target) => {
      const part = partOf(target)
      const isAllowed = only[own]
        ? only[own].includes(inSource(context, target))
        : levelOf(part) >= 0 && levelOf(part) < levelOf(own)
      if (part !== own && !isAllowed)
        context.report({ node, message: `${own} may not import ${inSource(context, target)}` })
    })
  },
}

export default { rules: { 'no-cycle': noCycle, direction } }
