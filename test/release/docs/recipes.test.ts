// The recipes that need no Keycloak, run from the docs' own text in a project that has installed the packed package.
import { readdirSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join, resolve } from 'node:path'
import t from 'tap'
import WebSocket from 'ws'
import { findFreePort } from '../../../scripts/servers/process.js'
import { shell } from '../../support/checkout.js'
import { run } from '../../support/cli.js'
import { until } from '../../support/app.js'
import { installConsumer, startApp } from '../../support/consumers.js'
import { block, BLOCKS, brokenLinks, isFragment, save } from '../../support/docs.js'
import { now, roles, startRealm } from '../../support/issuer.js'

const cwd = await installConsumer('recipes')
const realm = await startRealm(t)
// On a busy machine, this file runs for longer than a token's usual five minutes.
const tokenOf = (name, more) =>
  realm.token({ aud: 'orders', preferred_username: name, exp: now() + 3600, ...more })
const [ann, bob] = [await tokenOf('ann', roles('ADMIN')), await tokenOf('bob')]
const here = async () => ({
  'http://localhost:8080/realms/shop': realm.url,
  3000: await findFreePort(),
})
const tsc = (args) => run([resolve('node_modules/.bin/tsc'), ...args.split(' ')], { cwd })
const BY_ROLE = ['200 All orders', '403 role_missing', '401 token_missing']

t.test('every fragment of the docs type-checks against the installed package', async (t) => {
  const files = BLOCKS.filter(isFragment).map(({ page, language, text }, index) => {
    const file = `fragment-${page.replace(/\W/g, '-')}-${index}.${language}`
    writeFileSync(join(cwd, file), `${text}export {}\n`)
    // Its roles would be the only ones for every other fragment, so it is compiled by itself.
    return text.includes('interface Roles') ? `${file}-alone` : file
  })
  t.ok(files.length > 25)
  const check = (flags, ending) =>
    tsc(
      `--noEmit --strict --skipLibCheck --module nodenext --lib es2023 --types node ${flags} around-fragments.d.ts ${files.filter((file) => file.endsWith(ending)).join(' ')}`,
    )
  t.has(await check('--noUncheckedIndexedAccess', '.ts'), { code: 0, stdout: '' })
  const alone = files.find((file) => file.endsWith('-alone')).replace('-alone', '')
  t.has(
    await tsc(
      `--noEmit --strict --skipLibCheck --module nodenext --types node around-fragments.d.ts ${alone}`,
    ),
    { code: 0, stdout: '' },
  )
  t.has(await check('--allowJs --checkJs --noImplicitAny false', '.js'), { code: 0, stdout: '' })
})

t.test('GraphQL: a guarded field is refused by itself, with its code', async (t) => {
  const changes = await here()
  save(cwd, block('docs/recipes/graphql.md', '// graphql-server.js', changes))
  const server = await startApp(t, cwd, 'graphql-server.js', changes[3000])
  const query = (token) => server.send('/graphql', token, { json: { query: '{ me revenue }' } })
  t.strictSame(await (await query(ann)).json(), { data: { me: 'ann', revenue: 1200 } })
  t.strictSame(
    await (await query(bob)).json(),
    JSON.parse(block('docs/recipes/graphql.md', '"errors"')),
  )
  const visitor = await query()
  t.same([visitor.status, visitor.headers.get('www-authenticate')], [401, 'Bearer realm="api"'])
})

t.test(
  'GraphQL: a subscription ends with its token, and the client reconnects with a new one',
  async (t) => {
    const changes = await here()
    save(cwd, block('docs/recipes/graphql.md', '// subscription-server.js', changes))
    const server = await startApp(t, cwd, 'subscription-server.js', changes[3000])
    const { createClient } = createRequire(join(cwd, 'app.js'))('graphql-ws')
    function subscribe(nextToken, retryAttempts) {
      const closes = []
      const client = createClient({
        url: `${server.url.replace('http', 'ws')}/subscriptions`,
        webSocketImpl: WebSocket,
        connectionParams: async () => ({ token: await nextToken() }),
        retryAttempts,
        retryWait: async () => {},
        on: { closed: ({ code, reason }) => closes.push(`${code} ${reason}`) },
      })
      t.teardown(() => client.dispose())
      return { client, closes, results: client.iterate({ query: 'subscription { greeting }' }) }
    }
    const tokens = [tokenOf('first', { ...roles('ADMIN'), exp: now() + 3 }), ann]
    const { closes, results } = subscribe(() => tokens.shift(), 1)
    const greetings = new Set()
    for await (const { data } of results) if (greetings.add(data.greeting).size === 2) break
    t.same([[...greetings], closes[0]], [['Hello, first', 'Hello, ann'], '4403 token_expired'])
    const exp = now() + 3
    const renewing = subscribe(() => tokenOf('ann', { ...roles('ADMIN'), exp }), 0)
    const variables = { token: await tokenOf('ann', { ...roles('ADMIN'), iat: now() + 1 }) }
    const query = 'mutation ($token: String!) { renew(token: $token) }'
    t.same((await renewing.client.iterate({ query, variables }).next()).value, {
      data: { renew: true },
    })
    while (now() <= exp) await renewing.results.next()
    t.same(renewing.closes, [], 'unless it has renewed its token')
    for (const [token, reason] of [
      [bob, 'role_missing'],
      [undefined, 'token_malformed'],
    ]) {
      t.has(
        await subscribe(() => token, 0)
          .results.next()
          .catch((event) => ({ code: event.code, reason: event.reason })),
        { code: 4403, reason },
      )
    }
  },
)

t.test(
  'tRPC: calls over HTTP and a socket need a token, and a socket lasts as long as it is renewed',
  async (t) => {
    const changes = await here()
    save(cwd, block('docs/recipes/trpc.md', '// trpc-server.js', changes))
    const server = await startApp(t, cwd, 'trpc-server.js', changes[3000])
    const trpc = createRequire(join(cwd, 'app.js'))('@trpc/client')
    const url = `${server.url}/trpc`
    const overHttp = (token) =>
      trpc.createTRPCClient({
        links: [
          trpc.httpBatchLink({ url, headers: token && { authorization: `Bearer ${token}` } }),
        ],
      })
    t.equal(await overHttp(bob).me.query(), 'bob')
    t.equal(
      await overHttp()
        .me.query()
        .catch(({ meta }) => meta.response.status),
      401,
    )

    function overSocket(token) {
      const [closes, orders] = [[], []]
      const socket = trpc.createWSClient({
        url: url.replace('http', 'ws'),
        WebSocket,
        connectionParams: async () => ({ token: await token }),
        retryDelayMs: () => 500,
        onClose: ({ code, reason }) => closes.push(`${code} ${reason}`),
      })
      t.teardown(() => socket.close())
      const client = trpc.createTRPCClient({ links: [trpc.wsLink({ client: socket })] })
      const subscription = client.orders.subscribe(undefined, {
        onData: (order) => orders.push(order),
        onError: ({ message }) => orders.push(message),
      })
      t.teardown(() => subscription.unsubscribe())
      return { client, closes, orders }
    }
    const exp = now() + 3
    const [expiring, renewing] = [0, 1].map(() =>
      overSocket(tokenOf('ann', { ...roles('ADMIN'), exp })),
    )
    await t.rejects(renewing.client.renew.mutate(await tokenOf('eve', { sub: 'eve' })), {
      message: 'access_denied',
    })
    t.equal(await renewing.client.renew.mutate(await tokenOf('ann', roles('ADMIN'))), true)
    const [user, stranger] = [overSocket(bob), overSocket('junk')]
    await until(
      () =>
        now() > exp &&
        [expiring.closes, user.orders, stranger.closes].every(({ length }) => length),
    )
    t.equal(stranger.closes[0], '1008 token_malformed')
    t.same([expiring.closes[0], renewing.closes], ['1008 token_expired', []])
    t.same(
      [renewing, user].map(({ orders }) => new Set(orders)),
      [new Set(['An order for ann']), new Set(['role_missing'])],
    )

    const stream = await server.send(
      '/trpc/orders',
      await tokenOf('ann', { ...roles('ADMIN'), exp: now() + 2 }),
      {
        headers: { accept: 'text/event-stream' },
      },
    )
    t.match(await stream.text(), 'An order for ann', 'an event stream ends with its token')
    t.notMatch(server.output(), /"level":[456]0/)
  },
)

t.test('CommonJS: it can be required, and bundled', async (t) => {
  const changes = await here()
  save(cwd, block('docs/recipes/commonjs.md', '// server.cjs', changes))
  await shell(block('docs/recipes/commonjs.md', 'npx --no esbuild'), cwd)
  for (const file of ['server.cjs', 'bundle.cjs']) {
    const server = await startApp(t, cwd, file, changes[3000])
    t.same(
      await Promise.all(
        [ann, bob, undefined].map((token) => server.answer('/admin/orders', token)),
      ),
      BY_ROLE,
      file,
    )
    await server.stop()
  }
})

t.test('every entry point works in a bundle, far from node_modules', async (t) => {
  const far = t.testdir({ 'realm.json': '{\n"realm": "shop",\n}' })
  const banner = `--banner:js="import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);"`
  for (const [file, flags] of [
    ['all.cjs', ''],
    ['all.mjs', `--format=esm ${banner}`],
  ]) {
    await shell(
      `npx --no esbuild every-entry.js --bundle --platform=node ${flags} --outfile=${far}/${file}`,
      cwd,
    )
    t.match(
      await shell(`node ${file}`, far),
      /^tester function\n.*line 3: not valid JSON \(a comma before a closing bracket\)\n$/,
      file,
    )
  }
})

t.test('TypeScript finds every entry point under each moduleResolution', async (t) => {
  for (const flags of [
    'commonjs --moduleResolution node --ignoreDeprecations 6.0',
    'nodenext',
    'preserve --moduleResolution bundler',
  ]) {
    const result = await tsc(
      `--noEmit --strict --skipLibCheck --allowJs --checkJs --types node --module ${flags} every-entry.js`,
    )
    t.has(result, { code: 0, stdout: '' }, flags)
  }
})

t.test('Lambda: the handler answers both kinds of event, and leaves nothing running', async (t) => {
  save(cwd, block('docs/recipes/lambda.md', '// lambda.js', await here()))
  const events = [ann, bob, undefined].flatMap((token) => [
    {
      version: '2.0',
      rawPath: '/admin/orders',
      requestContext: { http: { method: 'GET' } },
      headers: { authorization: token && `Bearer ${token}` },
    },
    {
      httpMethod: 'GET',
      path: '/admin/orders',
      headers: { Authorization: token && `Bearer ${token}` },
    },
  ])
  const before = realm.server.calls.length
  const program = `const { handler } = await import('./lambda.js')
    for (const event of ${JSON.stringify(events)}) console.error((await handler(event, {})).statusCode)`
  t.has(await run([process.execPath, '--input-type=module'], { cwd, input: program }), {
    code: 0,
    stderr: '200\n200\n403\n403\n401\n401\n',
  })
  t.equal(realm.server.calls.length - before, 2)
})

t.test("a gateway's header is judged like Authorization", async (t) => {
  const changes = await here()
  save(cwd, block('docs/recipes/gateway.md', '// behind-gateway.js', changes))
  const server = await startApp(t, cwd, 'behind-gateway.js', changes[3000])
  const passed = (token) =>
    server.answer('/admin/orders', undefined, {
      headers: token && { 'x-forwarded-access-token': token },
    })
  t.same(await Promise.all([ann, bob, undefined].map(passed)), BY_ROLE)
  t.same(
    [await passed('made-up'), await passed(await tokenOf('ann', { typ: 'ID' }))],
    ['401 token_malformed', '401 token_type_wrong'],
  )
})

t.test("Jest and Vitest test the README's app", async (t) => {
  save(cwd, block('README.md', '// app.js'), block('docs/testing.md', '// access.test.js'))
  writeFileSync(
    join(cwd, 'jest.config.json'),
    block('docs/testing.md', 'transformIgnorePatterns').replace(/,\n.*ts-jest"/, ''),
  )
  t.match(
    await shell(block('docs/testing.md', 'npx --no vitest'), cwd, { NO_COLOR: '1' }),
    /Tests +2 passed/,
  )
  t.match(await shell('npx --no jest 2>&1', cwd, { NO_COLOR: '1' }), /Tests: +2 passed/)
})

t.test('no link of the packed docs is dead', async (t) => {
  const folder = join(cwd, 'node_modules/fastify-realmgate')
  const pages = readdirSync(folder, { recursive: true }).filter(
    (file) => file.endsWith('.md') && !file.includes('node_modules'),
  )
  t.ok(pages.includes('docs/recipes/nestjs.md'))
  t.strictSame(brokenLinks(pages.map((page) => join(folder, page))), [])
})
