import { execFileSync } from 'node:child_process'
import { createHash, X509Certificate } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { Agent, request } from 'undici'
import { createTempFolder } from '../../scripts/servers/process.js'

const folder = createTempFolder()

/** Self-signed, unless there is a `signer`. Each is good for loopback. */
export function makeCertificate(name, signer) {
  const [keyFile, certFile] = [join(folder, `${name}.key`), join(folder, `${name}.crt`)]
  const flags = [
    '-x509',
    '-newkey',
    'ec',
    '-pkeyopt',
    'ec_paramgen_curve:P-256',
    '-nodes',
    '-days',
    '2',
    '-subj',
    `/CN=${name}`,
  ]
  const signing = signer ? ['-CA', signer.certFile, '-CAkey', signer.keyFile] : []
  const names = ['-addext', 'subjectAltName=DNS:localhost,IP:127.0.0.1']
  execFileSync(
    'openssl',
    ['req', ...flags, ...names, ...signing, '-keyout', keyFile, '-out', certFile],
    { stdio: 'pipe' },
  )
  const [key, cert] = [readFileSync(keyFile, 'utf8'), readFileSync(certFile, 'utf8')]
  const cnf = {
    'x5t#S256': createHash('sha256').update(new X509Certificate(cert).raw).digest('base64url'),
  }
  return { keyFile, certFile, key, cert, cnf }
}

/** A client that trusts `ca`, and presents `own` if there is one. */
export function tlsClient(t, ca, own, more = {}) {
  const dispatcher = new Agent({
    connect: { ca: ca.cert, key: own?.key, cert: own?.cert },
    ...more,
  })
  t.teardown(() => dispatcher.destroy())
  const send = (url, options) => request(url, { dispatcher, ...options })
  return {
    dispatcher,
    send,
    /** `'ok'`, or the status and code of the refusal. */
    async outcome(url, token, headers) {
      const { statusCode, body } = await send(url, {
        headers: { authorization: `Bearer ${token}`, ...headers },
      })
      const { code } = await body.json()
      return statusCode === 200 ? 'ok' : `${statusCode} ${code}`
    },
  }
}
