// Where the reader's secret may go. The server here only records what it gets.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { createTempFolder } from '../../../scripts/servers/process.js'
import { bareApp } from '../../support/app.js'
import { DEMO_REALM, realmgate, saveApp, saveJson } from '../../support/cli.js'

const received = []
const server = bareApp(t)
server.addContentTypeParser('*', { parseAs: 'string' }, (_request, body, done) => done(null, body))
server.all('/*', async ({ url, body }, reply) => {
  received.push(url)
  return url.includes('moved')
    ? reply.redirect('/elsewhere', 307)
    : reply.code(401).send({ error: 'x', error_description: body })
})
const origin = await server.listen({ host: '127.0.0.1', port: 0 })
const issuer = `${origin}/realms/shop`
const env = {
  REALMGATE_READER_ISSUER: issuer,
  REALMGATE_READER_ID: 'reader',
  REALMGATE_READER_SECRET: 'the-secret',
}
const exportOf = (url, change, cwd) =>
  realmgate(['export', '--realm', url], { env: { ...env, ...change }, cwd })

t.test('no call is made unless the realm belongs to the reader', async (t) => {
  const cwd = createTempFolder()
  writeFileSync(join(cwd, '.env'), `REALMGATE_READER_ISSUER=${issuer}`)
  const insecure = issuer.replace('127.0.0.1', '0.0.0.0')
  for (const [result, stderr] of [
    [await exportOf(issuer, { REALMGATE_READER_ID: '' }), 'needs REALMGATE_READER_ID.'],
    [await exportOf(`${origin}/realms/other`), 'so it cannot read'],
    [
      await exportOf(`${origin}/other/realms/shop`, {
        REALMGATE_READER_ISSUER: `${origin}/realms/master`,
      }),
      'so it cannot read',
    ],
    [
      await exportOf(`${origin}/realms/..`, { REALMGATE_READER_ISSUER: `${origin}/realms/master` }),
      'must be an issuer',
    ],
    [await exportOf(`${origin}/admin/realms/shop`), 'must be an issuer'],
    [await exportOf(insecure, { REALMGATE_READER_ISSUER: insecure }), 'must use HTTPS'],
    [await exportOf(issuer, { REALMGATE_READER_ISSUER: '' }, cwd), 'A .env file does not decide'],
  ]) {
    t.match(result, { code: 2, stderr })
  }
  t.strictSame(received, [])
})

t.test('the secret follows no redirect, and is in no message', async (t) => {
  const moved = `${origin}/realms/moved`
  for (const { code, stderr } of [
    await exportOf(issuer),
    await exportOf(moved, { REALMGATE_READER_ISSUER: moved }),
  ]) {
    t.match([code, stderr], [2, /^(?!.*the-secret).*"reader" cannot sign in/s])
  }
  t.strictSame(
    received,
    ['shop', 'shop', 'moved'].map((name) => `/realms/${name}/protocol/openid-connect/token`),
  )
})

t.test("neither the app nor a file's placeholder gets the secret", async (t) => {
  const cwd = createTempFolder()
  writeFileSync(join(cwd, '.env'), 'REALMGATE_READER_SECRET=the-secret')
  for (const options of [
    { env: { ...env, KEYCLOAK_ISSUER: issuer } },
    { cwd, env: { KEYCLOAK_ISSUER: issuer } },
  ]) {
    const app = saveApp({}, "{ ['/seen-' + process.env.REALMGATE_READER_SECRET]: 'public' }")
    t.match(
      (await realmgate(['routes', '--app', app, '--realm', DEMO_REALM], options)).stdout,
      '/seen- ',
    )
    const file = saveJson({ realm: '${REALMGATE_READER_SECRET}' })
    t.match(await realmgate(['export', '--realm', file], options), {
      code: 2,
      stderr: 'is not set',
    })
  }
})
