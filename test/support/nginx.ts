// Importing this skips the test file where there is no nginx.
import { writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import {
  findProgram,
  findFreePort,
  createTempFolder,
  startProcess,
  waitUntilUp,
} from '../../scripts/servers/process.js'
import { cannotRun } from './needs.js'

process.env.PATH += ':/usr/sbin'
if (!findProgram('nginx')) await cannotRun('nginx is not on the PATH')

/** On its defaults, but for `server`, the text of the one server block. It has a cache named `pages`. Gives its port. */
export async function startNginx(t, server, { port, tls } = {}) {
  const folder = createTempFolder()
  // If something else has taken it, this says so.
  port = await findFreePort(port)
  writeFileSync(
    join(folder, 'nginx.conf'),
    `daemon off; master_process off; pid nginx.pid; events {}
    http {
      access_log off; ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${kind};`).join(' ')}
      proxy_cache_path cache keys_zone=pages:1m;
      server {
        listen 127.0.0.1:${port} ${tls ? `ssl; ssl_certificate ${tls.certFile}; ssl_certificate_key ${tls.keyFile}` : ''};
        ${server}
      }
    }`,
  )
  const nginx = startProcess(['nginx', '-p', folder, '-c', 'nginx.conf', '-e', 'stderr'])
  t.teardown(nginx.stop)
  const listens = () =>
    new Promise((resolve, reject) =>
      connect(port, '127.0.0.1')
        .on('error', reject)
        .on('connect', function () {
          resolve(Boolean(this.destroy()))
        }),
    )
  await waitUntilUp('nginx', nginx, listens)
  return port
}
