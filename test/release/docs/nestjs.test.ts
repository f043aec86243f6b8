import { cpSync, readFileSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import t from 'tap'
import { findFreePort } from '../../../scripts/servers/process.js'
import { shell } from '../../support/checkout.js'
import { installConsumer, startApp } from '../../support/consumers.js'
import { block, save } from '../../support/docs.js'
import { now, roles, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
// On a busy machine, this file runs for longer than a token's usual five minutes.
const tokenOf = (name, more) =>
  realm.token({ aud: 'orders', preferred_username: name, exp: now() + 3600, ...more })
const [ann, bob, expired] = [
  await tokenOf('ann', roles('ADMIN')),
  await tokenOf('bob'),
  await tokenOf('ann', { exp: now() - 60 }),
]

/** With what the recipe says of subclasses, of a second RouteConfig and of public methods. */
const APP_MODULE = `// src/app.module.ts
import { Controller, Get, Module } from '@nestjs/common'
import { RouteConfig } from '@nestjs/platform-fastify'
import { OrdersController, ReportsController } from './orders.controller.js'
import { Access, Caller, Public } from './realmgate.js'
@Controller('child')
export class Child extends ReportsController {
  @Get('own') own() { return 'in' }
  @Get('public') @Public() open() { return 'in' }
}
@Controller('odd')
export class Odd {
  @Get('twice') @RouteConfig({ other: true }) @Access({ role: 'ADMIN' }) twice() { return 'in' }
  @Get('caller') @Public() caller(@Caller() caller: unknown) { return { caller } }
  @Get('crash') crash() { throw new Error('a secret') }
}
@Module({ controllers: [OrdersController, ReportsController, Child, Odd] })
export class AppModule {}
`

const PROJECTS = [
  {
    name: 'nest-11',
    fastify: '5.11.3',
    tsc: 'npx tsc --module commonjs --moduleResolution node --esModuleInterop',
    faults: ['a hang-up', 'a malformed URL', 'callNotFound'],
  },
  {
    name: 'nest-12',
    fastify: '5.12.8',
    tsc: `${resolve('node_modules/.bin/tsc')} --module nodenext`,
    faults: ['a hang-up'],
  },
]

for (const { name, fastify, tsc, faults } of PROJECTS) {
  t.test(name, async (t) => {
    const adapter = JSON.parse(readFileSync(`test/consumers/${name}/package.json`, 'utf8'))
      .dependencies['@nestjs/platform-fastify']
    const cwd = await installConsumer(
      name,
      block('docs/recipes/nestjs.md', 'npm install', { 11: adapter }),
    )
    t.same(
      [...new Set((await shell('npm ls fastify', cwd)).match(/(?<= fastify@)[\d.]+/g))],
      [fastify],
      'one Fastify, the one that Nest pins',
    )

    async function start(edit = (setUp) => setUp) {
      const changes = { 'http://localhost:8080/realms/shop': realm.url, 3000: await findFreePort() }
      save(cwd, APP_MODULE, block('docs/recipes/nestjs.md', '// src/main.ts', changes))
      save(
        cwd,
        block('docs/recipes/nestjs.md', '// src/orders.controller.ts'),
        edit(block('docs/recipes/nestjs.md', '// src/realmgate.ts')),
      )
      const flags =
        '--strict --skipLibCheck --target es2023 --types node --experimentalDecorators --emitDecoratorMetadata'
      await shell(`${tsc} ${flags} --outDir dist src/main.ts`, cwd)
      return startApp(t, cwd, 'dist/main.js', changes[3000])
    }

    const app = await start()
    const [MISSING, NO_ROLE] = ['401 token_missing', '403 role_missing']
    for (const [route, ...expected] of [
      ['/orders/count', '200 {"count":2}', '200 {"count":2}', '200 {"count":2}'],
      ['/orders/mine', '200 {"of":"ann"}', '200 {"of":"bob"}', MISSING],
      ['DELETE /orders/1', '200 {"removed":true}', NO_ROLE, MISSING],
      ['/reports', '200 ["sales"]', NO_ROLE, MISSING],
      ['/child', '200 ["sales"]', NO_ROLE, MISSING],
      ['/child/own', '200 in', NO_ROLE, MISSING],
      ['/child/public', '200 in', NO_ROLE, MISSING],
      ['/odd/twice', '200 in', NO_ROLE, MISSING],
      ['/odd/caller', ...Array(3).fill('200 {"caller":null}')],
      ['/orders/hello', ...['ann', 'bob', 'visitor'].map((name) => `200 {"hello":"${name}"}`)],
    ]) {
      t.same(
        await Promise.all([ann, bob, undefined].map((token) => app.answer(route, token))),
        expected,
        route,
      )
    }
    const challenge = async (route, token) =>
      (await app.send(route, token)).headers.get('www-authenticate')
    t.match(
      [
        await challenge('/orders/hello', expired),
        await challenge('/reports', bob),
        await challenge('/orders/mine'),
      ],
      [
        /^Bearer realm="api", error="invalid_token", error_description="[^"]+"$/,
        /insufficient_scope/,
        /^Bearer realm="api"$/,
      ],
    )
    t.match(
      [await app.answer('/odd/crash', ann), await app.answer('/nowhere', ann)],
      [/^500 (?!.*secret)/, /^404 /],
    )
    t.match(app.output(), /"expected":"role ADMIN".*realmgate: refused/)
    t.notMatch(app.output(), 'REALMGATE_')

    const unfiltered = await start((setUp) => setUp.replace(/.*useGlobalFilters.*/, ''))
    t.match(
      [
        await unfiltered.answer('/orders/mine'),
        await unfiltered.answer('DELETE /orders/1', bob),
        await unfiltered.answer('/reports', bob),
      ],
      [/^401 /, /^403 /, /^403 /],
      'without the filter, the status stays',
    )

    realm.server.fault = 'down'
    t.equal(await (await start()).answer('/orders/mine', ann), '503 issuer_unavailable')
    realm.server.fault = undefined

    cpSync('test/support/skipped-hooks.js', join(cwd, 'skipped-hooks.mjs'))
    t.same(
      JSON.parse(await shell('node skipped-hooks.mjs bare', cwd)),
      faults,
      'its Fastify can skip a hook',
    )
    t.same(JSON.parse(await shell('node skipped-hooks.mjs', cwd)), [], 'but not ours')

    save(cwd, block('docs/recipes/nestjs.md', '// test/app.e2e-spec.ts'))
    const compilerOptions = {
      strict: true,
      skipLibCheck: true,
      target: 'es2023',
      moduleResolution: 'node',
      esModuleInterop: true,
      experimentalDecorators: true,
      emitDecoratorMetadata: true,
    }
    writeFileSync(join(cwd, 'tsconfig.json'), JSON.stringify({ compilerOptions }))
    if (name === 'nest-12') {
      writeFileSync(
        join(cwd, 'vitest.config.js'),
        "export default { test: { globals: true, include: ['**/*.e2e-spec.ts'] } }",
      )
      return t.match(await shell('npx vitest run', cwd, { NO_COLOR: '1' }), /Tests +2 passed/)
    }
    writeFileSync(
      join(cwd, 'jest.config.json'),
      block('docs/testing.md', 'transformIgnorePatterns'),
    )
    writeFileSync(
      join(cwd, 'test/entries.e2e-spec.ts'),
      ['browser', 'redis']
        .map((entry) => `test('${entry}', () => void require('fastify-realmgate/${entry}'))\n`)
        .join(''),
    )
    t.match(
      await shell('npx jest --testRegex e2e-spec 2>&1', cwd, { NO_COLOR: '1' }),
      /Tests: +4 passed/,
      'Jest in a CommonJS project',
    )
  })
}
