import { spawnSync } from 'node:child_process'

let answers: boolean | undefined

/** Whether a Docker engine answers. The client alone is not enough. */
export function hasDocker(): boolean {
  return (answers ??= spawnSync('docker', ['info'], { stdio: 'ignore', timeout: 10_000 }).status === 0)
}
