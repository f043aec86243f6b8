import { cpSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import t from 'tap'
import { freePort } from '../../scripts/servers/process.js'
import { shell } from '../support/checkout.js'
import { installConsumer, startApp } from '../support/consumers.js'
import { block, save } from '../support/docs.js'
import { now, roles, startRealm } from '../support/issuer.js'

const realm = await startRealm(t)
const tokenOf = (name, more) => realm.token({ aud: 'orders', preferred_username: name, ...more })
const [ann, bob, expired] = [await tokenOf('ann', roles('ADMIN')), await tokenOf('bob'), await tokenOf('ann', { exp: now() - 60 })]

/** What the recipe says of subclasses, of a second RouteConfig and of public methods. */
const MORE_CONTROLLERS = `// src/more.controller.ts
import { Controller, Get } from '@nestjs/common'
import { RouteConfig } from '@nestjs/platform-fastify'
import { ReportsController } from './orders.controller.js'
import { Access, Caller, Public } from './realmgate.js'
@Controller('child')
export class Child extends ReportsController {
  @Get('own') own() { return 'in' }
  @Get('public') @Public() open() { return 'in' }
}
@Controller('odd')
export class Odd {
  @Get('twice') @RouteConfig({ other: true }) @Access({ role: 'ADMIN' }) twice() { return 'in' }
  @Get('caller') @Public() caller(@Caller() _caller: unknown) { return 'in' }
  @Get('crash') crash() { throw new Error('a secret') }
}
`

const PROJECTS = [
  {
    name: 'nest-11',
    fastify: '5.11.3',
    tsc: 'npx tsc --module commonjs --moduleResolution node --esModuleInterop',
    faults: ['a hang-up', 'a malformed URL', 'callNotFound'],
  },
  { name: 'nest-12', fastify: '5.12.8', tsc: `${resolve('node_modules/.bin/tsc')} --module nodenext`, faults: ['a hang-up'] },
]

for (const { name, fastify, tsc, faults } of PROJECTS) {
  t.test(name, async (t) => {
    const cwd = await installConsumer(name)
    t.same(
      [...new Set((await shell('npm ls fastify', cwd)).match(/(?<= fastify@)[\d.]+/g))],
      [fastify],
      'one Fastify, the one that Nest pins',
    )

    async function start(edit) {
      const changes = { 'http://localhost:8080/realms/shop': realm.url, 3000: await freePort() }
      const main = block('docs/recipes/nestjs.md', '// src/main.ts', changes)
        .replace('ReportsController]', 'ReportsController, Child, Odd]')
        .replace('\n@Module', "import { Child, Odd } from './more.controller.js'$&")
      save(cwd, edit(main), MORE_CONTROLLERS)
      save(cwd, block('docs/recipes/nestjs.md', '// src/orders.controller.ts'), block('docs/recipes/nestjs.md', '// src/realmgate.ts'))
      const flags = '--strict --skipLibCheck --target es2023 --types node --experimentalDecorators --emitDecoratorMetadata'
      await shell(`${tsc} ${flags} --outDir dist src/main.ts`, cwd)
      return startApp(t, cwd, 'dist/main.js', changes[3000])
    }

    const app = await start((main) => main)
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
      ['/odd/caller', MISSING, MISSING, MISSING],
    ]) {
      t.same(await Promise.all([ann, bob, undefined].map((token) => app.answer(route, token))), expected, route)
    }
    const challenge = async (route, token) => (await app.send(route, token)).headers.get('www-authenticate')
    t.match(
      [await challenge('/orders/mine', expired), await challenge('/reports', bob), await challenge('/odd/caller')],
      [/^Bearer realm="api", error="invalid_token", error_description="[^"]+"$/, /insufficient_scope/, /^Bearer realm="api"$/],
    )
    t.match([await app.answer('/odd/crash', ann), await app.answer('/nowhere', ann)], [/^500 (?!.*secret)/, /^404 /])
    t.match(app.output(), /"expected":"role ADMIN".*realmgate: refused/)
    t.notMatch(app.output(), 'REALMGATE_')

    const unfiltered = await start((main) => main.replace(/.*useGlobalFilters.*/, ''))
    t.match(
      [await unfiltered.answer('/orders/mine'), await unfiltered.answer('DELETE /orders/1', bob), await unfiltered.answer('/reports', bob)],
      [/^401 /, /^403 /, /^403 /],
      'without the filter, the status stays',
    )

    realm.server.fault = 'down'
    t.equal(await (await start((main) => main)).answer('/orders/mine', ann), '503 issuer_unavailable')
    realm.server.fault = undefined

    cpSync('test/support/skipped-hooks.js', join(cwd, 'skipped-hooks.mjs'))
    t.same(JSON.parse(await shell('node skipped-hooks.mjs bare', cwd)), faults, 'its Fastify can skip a hook')
    t.same(JSON.parse(await shell('node skipped-hooks.mjs', cwd)), [], 'but not ours')

    if (name !== 'nest-11') return
    const settings = JSON.parse(block('docs/testing.md', 'transformIgnorePatterns'))
    settings.transform['\\.ts$'] = 'ts-jest'
    writeFileSync(join(cwd, 'jest.config.json'), JSON.stringify(settings))
    save(cwd, block('README.md', '// app.js'), block('docs/testing.md', '// access.test.js'))
    writeFileSync(
      join(cwd, 'entries.test.ts'),
      ['browser', 'redis'].map((entry) => `test('${entry}', () => void require('fastify-realmgate/${entry}'))\n`).join(''),
    )
    t.match(await shell('npx jest 2>&1', cwd, { NO_COLOR: '1' }), /Tests: +4 passed/, 'Jest in a CommonJS project')
  })
}
