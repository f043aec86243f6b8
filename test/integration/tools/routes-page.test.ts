// The page of `routes --html`, in Chromium. SCREENSHOTS=<folder> saves pictures of it.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import axe from 'axe-core'
import t from 'tap'
import { createTempFolder } from '../../../scripts/servers/process.js'
import { startBrowser } from '../../support/browser.js'
import { realmgate, saveApp, saveJson } from '../../support/cli.js'
import { audienceMapper } from '../../support/realms.js'

const browser = await startBrowser(t)
const many = (count, make) => Array.from({ length: count }, (_, at) => make(at))
const user = (username, more) => ({ username, enabled: true, ...more })
const web = { clientId: 'web', protocolMappers: [audienceMapper] }

const unwanted = []

async function open(realm, routes, viewport = { width: 1100, height: 640 }) {
  const args = [
    'routes',
    '--html',
    '--realm',
    saveJson({ enabled: true, clients: [web], ...realm }),
    '--app',
    saveApp({}, routes),
  ]
  const { stdout } = await realmgate(args, {
    env: { KEYCLOAK_ISSUER: 'http://localhost/realms/shop' },
  })
  const file = join(createTempFolder(), 'access.html')
  writeFileSync(file, stdout)
  const page = await browser.newPage({ viewport })
  page.on('console', (message) => unwanted.push(message.text()))
  page.on('pageerror', ({ message }) => unwanted.push(message))
  page.on('request', (request) => request.isNavigationRequest() || unwanted.push(request.url()))
  await page.goto(pathToFileURL(file).href)
  return page
}
const screenshot = (page, name) =>
  process.env.SCREENSHOTS && page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png` })
const cellsOf = (page, route) => page.locator('tbody tr', { hasText: route }).getByRole('button')

t.test('each cell has its reason', async (t) => {
  const realm = {
    realm: 'shop',
    roles: {
      realm: [
        { name: 'finance' },
        { name: 'auditor' },
        { name: 'manager', composites: { realm: ['finance'] } },
      ],
    },
    groups: [{ name: 'staff', realmRoles: ['manager'], subGroups: [{ name: 'accounts' }] }],
    users: [
      user('ann', { groups: ['/staff/accounts'] }),
      user('aud', { realmRoles: ['auditor'] }),
      user('bob'),
      user('cy'),
    ],
  }
  const page = await open(
    realm,
    "{ '/catalog': 'public', '/me': 'authenticated', '/orders': { anyRole: ['auditor', 'finance'] }, 'POST /refunds': { role: 'finance' }, 'DELETE /orders/:id': { role: 'manager', maxAgeSeconds: 300 } }",
  )
  const reasons = async (route, column) => (
    await cellsOf(page, route).nth(column).click(),
    page.locator('#reason li').allTextContents()
  )
  t.strictSame((await cellsOf(page, 'POST /refunds').allTextContents()).slice(0, 3), [
    '200',
    '403',
    '403',
  ])
  t.strictSame(await reasons('POST /refunds', 1), ['lacks role finance'])
  t.match(await reasons('DELETE', 0), [/role manager$/, /^only with: /])
  t.strictSame(await reasons('POST /refunds', 0), [
    'group /staff/accounts > group /staff > role manager > role finance',
  ])
  await screenshot(page, 'access-page')
  await page.fill('#callers', 'cy')
  await page.check('#admitted')
  t.strictSame(await page.locator('tbody code').allTextContents(), ['GET /catalog', 'GET /me'])
  await reasons('GET /me', 0)
  const session = await page.context().newCDPSession(page)
  const expression = `${axe.source}; axe.run({ preload: false }).then(({ violations }) => violations.map(({ id }) => id))`
  t.strictSame(
    (
      await session.send('Runtime.evaluate', {
        expression,
        awaitPromise: true,
        returnByValue: true,
      })
    ).result.value,
    [],
  )
})

t.test(
  'with 200 routes the headings stay in view, and filters and pages reach everything',
  async (t) => {
    const realm = {
      realm: 'shop',
      users: many(300, (at) => user(`user-${at}`, { realmRoles: [`role-${at % 50}`] })),
    }
    const routes = JSON.stringify(
      Object.fromEntries(
        many(200, (at) => [`/api/v1/area-${at}/items/:id`, { role: `role-${at % 50}` }]),
      ),
    )
    for (const [width, height] of [
      [1280, 800],
      [390, 844],
    ]) {
      const page = await open(realm, routes, { width, height })
      t.equal(
        await page.textContent('#count'),
        'Routes: 200 of 200. Columns of callers: 1 to 40 of 101.',
      )
      await cellsOf(page, 'area-199/').last().click()
      const boxes = [
        await page.locator('thead th').last().boundingBox(),
        await page.locator('tbody th').last().boundingBox(),
      ]
      t.ok(boxes.every(({ x, y }) => x >= 0 && x < width && y >= 0 && y < height))
      await screenshot(page, `access-page-${width}`)
      await page.click('#next')
      t.match(await page.textContent('#count'), '41 to 80 of 101')
      await page.fill('#routes', 'area-199')
      await page.fill('#callers', 'user-299')
      t.strictSame(await page.locator('td').allTextContents(), ['200'])
    }
  },
)

t.test('names stay text', async (t) => {
  const name = '</script><!--<img src=x onerror=alert(1)></title>'
  const page = await open(
    {
      realm: name,
      users: [user(name, { realmRoles: [name] })],
      clients: [{ ...web, clientId: name }],
    },
    JSON.stringify({ '/': { role: name } }),
  )
  await page.locator('td button').first().click()
  t.strictSame(
    [await page.title(), await page.textContent('#reason li'), await page.locator('img').count()],
    [`Access in the realm ${name}`, `role ${name}`, 0],
  )
})

t.test('no page has loaded anything, or logged an error', async (t) => t.strictSame(unwanted, []))
