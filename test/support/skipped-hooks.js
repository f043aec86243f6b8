// Tries the ways in which an older Fastify skips a hook, with whichever Fastify is installed beside this file.
// With "bare" it guards by a hook of its own, to show that the faults are there. It prints what got past.
import { once } from 'node:events'
import { connect } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import realmgate, { requireRole } from 'fastify-realmgate'
import { startTestIssuer } from 'fastify-realmgate/testing'

const isBare = process.argv[2] === 'bare'
const issuer = await startTestIssuer({ audience: 'api' })
const authorization = `Bearer ${await issuer.token({ roles: ['USER'] })}`
const guard = isBare
  ? () => Promise.reject(Object.assign(new Error('refused'), { statusCode: 403 }))
  : requireRole('ADMIN')
const gotPast = new Set()

function answerSecret(way, reply) {
  gotPast.add(way)
  reply.send('secret')
}

/** The plugin at the root, or in the scope itself. */
for (const isAtRoot of [true, false]) {
  const app = Fastify({ forceCloseConnections: true })
  const register = (scope) =>
    isBare || scope.register(realmgate, { issuer: issuer.url, audience: 'api' })
  if (isAtRoot) await register(app)
  const inScope = (prefix, declare) =>
    app.register(
      async (scope) => {
        if (!isAtRoot) await register(scope)
        declare(scope)
      },
      { prefix },
    )

  const [answering, hungUp] = [{}, {}].map((gate) =>
    Object.assign(gate, { passed: new Promise((resolve) => (gate.open = resolve)) }),
  )
  inScope('/hang-up', (scope) => {
    scope.addHook('onSend', async (_request, reply) => {
      answering.open()
      await once(reply.raw, 'close')
      // Fastify goes on to the handler meanwhile, if it ever does.
      await sleep(50)
      hungUp.open()
    })
    scope.get(
      '/caught',
      { preHandler: (request, reply) => guard(request, reply).catch(() => reply.code(403).send()) },
      (_request, reply) => answerSecret('a hang-up', reply),
    )
  })
  const stated = isBare ? { preHandler: guard } : { config: { access: { role: 'ADMIN' } } }
  for (const [prefix, options] of [
    ['/guard', { preHandler: guard }],
    ['/stated', stated],
  ]) {
    inScope(prefix, (scope) => {
      scope.get('/hand-over', (_request, reply) => reply.callNotFound())
      scope.setNotFoundHandler(options, ({ url }, reply) =>
        answerSecret(url.includes('%') ? 'a malformed URL' : 'callNotFound', reply),
      )
    })
  }

  const url = await app.listen({ host: '127.0.0.1', port: 0 })
  for (const prefix of ['/guard', '/stated']) {
    const { status } = await fetch(`${url}${prefix}/hand-over`, { headers: { authorization } })
    if (status !== 403) gotPast.add(status === 200 ? 'callNotFound' : `status ${status}`)
    await fetch(`${url}${prefix}/%c0`, { method: 'DELETE' })
  }
  const socket = connect(new URL(url).port, '127.0.0.1')
  socket.write(
    `GET /hang-up/caught HTTP/1.1\r\nHost: localhost\r\nAuthorization: ${authorization}\r\n\r\n`,
  )
  await answering.passed
  socket.destroy()
  await hungUp.passed
  await app.close()
}
await issuer.close()
console.log(JSON.stringify([...gotPast].sort()))
