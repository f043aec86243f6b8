// Runs a GitHub workflow's shell steps in a project that is installed already.
import { parse } from 'yaml'
import { shell } from './checkout.js'
import { run } from './cli.js'

const GIT = 'git -c user.name=test -c user.email=test@example.com'

export const commitBase = (cwd) =>
  shell(
    `printf 'node_modules\\n.base\\n' > .gitignore && git init -qb main && git add . && ${GIT} commit -qm base`,
    cwd,
  )

/** Leaves what GitHub checks out: the changes since `commitBase`, merged into the base. */
export const mergePullRequest = (cwd) =>
  shell(
    `git switch -qc change && git add . && ${GIT} commit -qm change && git switch -q --detach main && ${GIT} merge -q --no-ff -m merge change`,
    cwd,
  )

/** As on GitHub, a step after a failure runs only if its `if` says so. */
export async function runJob(yaml, cwd, variables, secrets = {}) {
  const [job] = Object.values(parse(yaml).jobs)
  const result = { code: 0, stdout: '', stderr: '' }
  for (const step of job.steps.filter(({ run }) => run && run !== 'npm ci')) {
    if (result.code !== 0 && step.if !== '${{ !cancelled() }}') continue
    const ofStep = Object.entries(step.env ?? {}).map(([name, value]) => [
      name,
      value.replace(/\$\{\{ secrets\.(\w+) \}\}/, (_all, secret) => secrets[secret]),
    ])
    const env = {
      npm_config_ignore_scripts: 'true',
      npm_config_prefer_offline: 'true',
      ...job.env,
      ...Object.fromEntries(ofStep),
      ...variables,
    }
    const { code, stdout, stderr } = await run(['bash', '-ec', step.run], { cwd, env })
    result.code ||= code
    result.stdout += stdout
    result.stderr += stderr
  }
  return result
}
