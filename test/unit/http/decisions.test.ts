// What an audit trail gets from onDecision, and from the log.
import { once } from 'node:events'
import { PassThrough } from 'node:stream'
import t from 'tap'
import { requireAccess } from '../../../src/index.js'
import { ask, bearer, guardedApp, handler, lastRefusal, until } from '../../support/app.js'
import { now, roles, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)

async function auditedApp(t, routes) {
  const records = []
  const onDecision = (decision, request) => records.push({ ...decision, url: request?.url })
  return { records, app: await guardedApp(t, { ...realm.options, onDecision }, routes) }
}

t.test('a decision has its request, issuer, actor and organization', async (t) => {
  const organization = { alias: ({ params }) => params.org }
  const { app, records } = await auditedApp(t, (app) => {
    app.get(
      '/or/:org',
      { config: { access: { anyOf: [{ organization }, { check: () => true }] } } },
      handler,
    )
    app.get('/orgs/:org', { config: { access: { organization } } }, handler)
    app.get(
      '/either',
      {
        config: {
          access: { anyOf: ['acme', 'beta'].map((alias) => ({ organization: { alias } })) },
        },
      },
      handler,
    )
    app.register(async (scope) =>
      scope.addHook('preHandler', requireAccess({ organization })).get('/scope/:org', handler),
    )
  })
  const token = await realm.token({
    organization: ['acme'],
    impersonator: { id: '7', username: 'sam' },
  })
  for (const url of ['/or/beta', '/orgs/acme', '/orgs/beta', '/either', '/scope/beta']) {
    await ask(app, url, token)
  }
  t.hasStrict(records[0], { issuer: realm.url, actor: { subject: '7', username: 'sam' } })
  t.strictSame(
    records.map(({ url, organization, allowed }) => [url, organization, allowed]),
    [
      ['/or/beta', undefined, true],
      ['/orgs/acme', 'acme', true],
      ['/orgs/beta', 'beta', false],
      ['/either', undefined, true],
      ['/scope/beta', undefined, true],
      ['/scope/beta', 'beta', false],
    ],
  )
})

t.test('follow, renew and the end of a connection are decisions too', async (t) => {
  const { app, records } = await auditedApp(t, (app) =>
    app.get('/events', (_request, reply) => {
      const events = new PassThrough()
      events.write('data: hello\n\n')
      return reply.type('text/event-stream').send(events)
    }),
  )
  const url = await app.listen({ host: '127.0.0.1', port: 0 })
  const briefToken = () => realm.token({ ...roles('USER'), exp: now() + 2 })
  await t.rejects(app.realmgate.follow('junk'))
  await t.rejects(app.realmgate.follow(await briefToken(), { access: { role: 'ADMIN' } }))
  const { signal, renew } = await app.realmgate.follow(await briefToken())
  await t.rejects(renew('junk'))
  await renew(await briefToken())
  await once(signal, 'abort')
  await (await fetch(`${url}/events`, { headers: bearer(await briefToken()) })).text()
  await until(() => records.length >= 8)
  t.strictSame(
    records.map(({ url, subject, code }) => [url, subject, code]),
    [
      [undefined, undefined, 'token_malformed'],
      [undefined, 'subject-1', 'role_missing'],
      [undefined, 'subject-1', undefined],
      [undefined, 'subject-1', 'token_malformed'],
      [undefined, 'subject-1', undefined],
      [undefined, 'subject-1', 'token_expired'],
      ['/events', 'subject-1', undefined],
      ['/events', 'subject-1', 'token_expired'],
    ],
  )
})

t.test('the log names the check that refused', async (t) => {
  const isOwner = (_principal, { query }) => query.refuse !== 'owner'
  const { app } = await auditedApp(t, (app) =>
    app.get(
      '/',
      {
        config: { access: { check: (_principal, { query }) => query.refuse !== 'first' } },
        preHandler: [
          requireAccess({ check: isOwner }),
          requireAccess({ check: (_principal, { query }) => query.refuse !== 'last' }),
        ],
      },
      handler,
    ),
  )
  for (const [refuse, name] of [
    ['first', 'check 1 of 3'],
    ['owner', 'the check isOwner'],
    ['last', 'check 3 of 3'],
  ]) {
    await ask(app, `/?refuse=${refuse}`, await realm.token())
    t.equal(lastRefusal(app).actual, `${name} returned false`)
  }
})
