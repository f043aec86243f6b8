import { execFileSync } from 'node:child_process'
import { cpSync, existsSync } from 'node:fs'
import { join } from 'node:path'
import { createTempFolder } from '../../scripts/servers/process.js'
import { run } from './cli.js'

/** Runs a shell command, and throws with its output if it fails. */
export async function shell(command, cwd, env) {
  const { code, stdout, stderr } = await run(['sh', '-ec', command], {
    cwd,
    env: { npm_config_prefer_offline: 'true', ...env },
  })
  if (code !== 0) throw new Error(`${command} exited with ${code}:\n${stdout}${stderr}`)
  return stdout
}

/** A new git repository with the project's files as they are now, and nothing installed or built. */
export async function freshCheckout() {
  const folder = createTempFolder()
  const files = execFileSync(
    'git',
    ['ls-files', '-z', '--cached', '--others', '--exclude-standard'],
    { encoding: 'utf8' },
  ).split('\0')
  for (const file of files.filter((file) => file && existsSync(file))) {
    cpSync(file, join(folder, file), { preserveTimestamps: true })
  }
  await shell(
    'git init -q && git add -A && git -c user.name=test -c user.email=test@example.com -c commit.gpgsign=false commit -qm test',
    folder,
  )
  return folder
}

/** As after `npm ci`, in a fraction of the time: the installed files are linked, and the built ones copied. */
export async function installedCheckout() {
  const folder = await freshCheckout()
  for (const path of ['node_modules', 'examples/greetings/node_modules'].filter(existsSync)) {
    await shell(
      `cp -al ${path} ${folder}/${path} 2>/dev/null || (rm -rf ${folder}/${path} && cp -a ${path} ${folder}/${path})`,
      '.',
    )
  }
  cpSync('dist', join(folder, 'dist'), { recursive: true })
  return folder
}
