// The example in Chromium, for people who share a computer, slip, or have a bad connection.
import t from 'tap'
import { until } from '../../support/app.js'
import { goBack, startProfile, submitLogin } from '../../support/browser.js'
import {
  APP,
  blankSite,
  env,
  item,
  look,
  open,
  PORT,
  post,
  realm,
  remove,
  violations,
} from '../../support/greetings-page.js'
import { startGreetings } from '../../support/greetings.js'
import { person } from '../../support/realms.js'

await startGreetings(t, { ...env, PORT })

const PHONE = { viewport: { width: 390, height: 720 }, hasTouch: true, isMobile: true }
const POSTS = `${APP}/api/greetings`
const field = (page) => page.getByLabel('Your greeting')
const press = (page, name) => page.getByRole('button', { name, exact: true }).click()
const alerts = (page, text) => page.getByRole('alert').getByText(text).waitFor()
const authorsOf = async (text) =>
  (await (await fetch(`${POSTS}?limit=100`)).json()).greetings
    .filter((greeting) => greeting.text === text)
    .map(({ author }) => author)

async function signIn(page, username) {
  await page.getByRole('link', { name: 'Sign in' }).click()
  await submitLogin(page, username)
  await page.locator('#compose').waitFor()
}

/** Ends the session without a sign-out, and signs in as `username` in a second tab. */
async function switchUserElsewhere(page, username) {
  const other = await page.context().newPage()
  await page.context().clearCookies()
  await other.goto(APP)
  await other.locator('#welcome').waitFor()
  await signIn(other, username)
  await other.close()
}

const user = await open('acme-user')

t.test("Back after the session has ended elsewhere shows the visitor's page", async (t) => {
  const page = await (await startProfile(t)).newPage()
  page.setDefaultTimeout(60_000)
  await page.goto(APP)
  await signIn(page, 'acme-admin')
  await post(page, 'Before leaving')
  await field(page).fill('A private draft')
  // This records what the page holds at the moment when it is restored.
  await page.evaluate(`addEventListener('pageshow', () => {
    window.restored = document.body.innerText + document.querySelector('textarea').value
  })`)
  await page.goto(await blankSite(t, '127.0.0.1'))
  // A sign-out would clear Chromium's back/forward cache. Other browsers need the page's script.
  await page.context().clearCookies()
  const read = await goBack(page)
  const restored = await until(() => read('window.restored'))
  t.notMatch(restored, /Admin at|Sign out|Delete|private draft/)
  await t.resolves(
    until(async () =>
      /Sign in to say hello.*Before leaving/s.test(await read('document.body.innerText')),
    ),
  )
})

t.test('a double click or a double tap deletes nothing without a confirmation', async (t) => {
  const phone = await open('freelancer', PHONE)
  for (const [page, name] of [
    [user, 'click'],
    [phone, 'tap'],
  ]) {
    for (const text of ['older', 'newer']) await post(page, `${name} ${text}`)
    const { x, y } = await item(page, `${name} newer`).getByRole('button').boundingBox()
    for (let presses = 1; presses <= 2; presses++) {
      if (page === phone) await page.touchscreen.tap(x + 10, y + 10)
      else await page.mouse.click(x + 10, y + 10)
    }
    const dialog = page.getByRole('dialog')
    await dialog.getByText(`${name} newer`).waitFor({ timeout: 10_000 })
    await dialog.getByRole('button', { name: 'Cancel', disabled: false }).waitFor()
    await look(t, page, `confirm-${name}`)
    await page.keyboard.press('Escape')
    t.equal((await authorsOf(`${name} newer`)).length, 1)

    await item(page, `${name} newer`).getByRole('button').click()
    await dialog.getByRole('button', { name: 'Delete' }).dblclick()
    await item(page, `${name} newer`).waitFor({ state: 'detached' })
    await page.keyboard.press('Escape')
    t.same(
      [(await authorsOf(`${name} newer`)).length, (await authorsOf(`${name} older`)).length],
      [0, 1],
    )
  }
})

t.test('a draft belongs to its author, who is told that it is kept', async (t) => {
  const page = await open('globex-user')
  const endSession = async (username) => {
    await realm.admin('POST', `/users/${await realm.userId(username)}/logout`)
    await page.context().clearCookies()
  }
  await field(page).fill('For my eyes only')
  await endSession('globex-user')
  await press(page, 'Post')
  await alerts(page, 'Your session has ended')
  t.match(await page.getByRole('alert').innerText(), 'Your draft is kept')
  await signIn(page, 'globex-admin')
  t.equal(await field(page).inputValue(), '')

  await endSession('globex-admin')
  await page.reload()
  await signIn(page, 'globex-user')
  t.equal(await field(page).inputValue(), 'For my eyes only')
  t.ok(await page.locator('#kept').isVisible())
  await press(page, 'Sign out')
  await page.locator('#welcome').waitFor()
  t.equal(await page.evaluate('sessionStorage.length'), 0)
})

t.test('a sign-out deletes the drafts of every tab, but only if it works', async (t) => {
  const page = await open('globex-user')
  const second = await page.context().newPage()
  await second.goto(APP)
  await field(second).fill('In the second tab')
  await field(page).fill('In the first tab')
  await page.route(
    `${APP}/auth/logout`,
    (route) => route.fulfill({ status: 502, body: 'Bad gateway' }),
    { times: 1 },
  )
  await press(page, 'Sign out')
  await page.getByText('Bad gateway').waitFor()
  await page.goto(APP)
  await page.locator('#compose').waitFor()
  t.equal(await field(page).inputValue(), 'In the first tab')

  const away = await page.context().newPage()
  await away.goto(APP)
  await field(away).fill('In a tab that has left')
  await away.goto(await blankSite(t, '127.0.0.1'))
  await press(page, 'Sign out')
  for (const each of [page, second]) {
    await each.locator('#welcome').waitFor()
    t.equal(await each.evaluate('sessionStorage.length'), 0)
  }
  await signIn(page, 'globex-user')
  await field(page).fill('Written afterwards')
  for (const [each, draft] of [
    [away, ''],
    [page, 'Written afterwards'],
  ]) {
    await each.goto(APP)
    await each.locator('#compose').waitFor()
    t.equal(await field(each).inputValue(), draft)
  }
})

t.test('too many lines show while typing', async (t) => {
  const counter = user.locator('#left')
  await field(user).fill('line\n'.repeat(12))
  t.same(
    [await counter.innerText(), await field(user).getAttribute('aria-invalid')],
    ['2 lines too many', 'true'],
  )
  await field(user).fill('line\n'.repeat(10))
  t.match(await counter.innerText(), 'characters left')
  await field(user).fill('')
})

t.test('after a refusal, the page no longer shows a role that is gone', async (t) => {
  await post(user, 'Not for a former admin')
  const admin = await open('acme-admin')
  const path = `/users/${await realm.userId('acme-admin')}/role-mappings/realm`
  const roles = [await realm.admin('GET', '/roles/ADMIN')]
  await realm.admin('DELETE', path, roles)
  t.teardown(() => realm.admin('POST', path, roles))
  await until(
    async () =>
      !(await (await admin.request.get(`${APP}/auth/session`)).json()).principal.roles.includes(
        'ADMIN',
      ),
  )
  t.match(await admin.innerText('#standing'), 'Admin')
  await item(admin, 'Not for a former admin').getByRole('button').click()
  await admin.getByRole('dialog').getByRole('button', { name: 'Delete' }).click()
  await alerts(admin, 'not allowed')
  t.match(await admin.innerText('#standing'), /^Member/)
  t.equal(await item(admin, 'Not for a former admin').getByRole('button').count(), 0)
})

t.test('a draft that was stored without its author still opens', async (t) => {
  await user.evaluate("sessionStorage.setItem('draft', 'From version 1')")
  await user.reload()
  await user.locator('#compose').waitFor()
  t.equal(await field(user).inputValue(), 'From version 1')
})

t.test('after someone else has signed in from another tab', async (t) => {
  const page = await open('globex-user')
  await field(page).fill('Not under their name')
  await switchUserElsewhere(page, 'globex-admin')
  await press(page, 'Post')
  await page.getByRole('alert').or(item(page, 'Not under their name')).waitFor()
  t.same(await authorsOf('Not under their name'), [], 'nothing is posted')
  t.match(await page.getByRole('alert').innerText(), /not posted.*another tab.*kept.*globex-user/)
  t.same([await page.innerText('#name'), await field(page).inputValue()], ['globex-admin', ''])

  await switchUserElsewhere(page, 'globex-user')
  await page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
  await t.resolves(
    until(async () => (await field(page).inputValue()) === 'Not under their name'),
    'and a tab that is shown again corrects itself',
  )
})

t.test('a post whose response is lost appears once, even after a reload', async (t) => {
  await field(user).fill('Only once')
  for (const reloads of [false, true]) {
    await user.route(POSTS, (route) => route.fetch().then(() => route.abort()), { times: 1 })
    await press(user, 'Post')
    await alerts(user, 'cannot be reached')
    t.notMatch(await user.getByRole('alert').innerText(), 'was not posted')
    if (reloads) await user.reload()
  }
  await item(user, 'Only once').first().waitFor()
  await press(user, 'Post')
  await until(async () => (await field(user).inputValue()) === '')
  t.same([await authorsOf('Only once'), await item(user, 'Only once').count()], [['acme-user'], 1])
  await post(user, 'Only once')
  await t.resolves(
    until(async () => (await authorsOf('Only once')).length === 2),
    'a new post of the same text counts',
  )
})

t.test('what is typed during a post is kept', async (t) => {
  const held = new Promise((resolve) => user.route(POSTS, resolve, { times: 1 }))
  await field(user).fill('The first thought')
  await press(user, 'Post')
  const route = await held
  await field(user).fill('A second thought')
  await route.continue()
  await item(user, 'The first thought').waitFor()
  t.equal(await field(user).inputValue(), 'A second thought')
})

t.test('a server that hangs gets a message, and the button works again', async (t) => {
  await user.route(POSTS, () => {}, { times: 1 })
  await field(user).fill('Patience')
  await press(user, 'Post')
  await user
    .getByRole('alert')
    .getByText('The server is taking too long')
    .waitFor({ timeout: 30_000 })
  t.equal(await field(user).inputValue(), 'Patience')
  await press(user, 'Post')
  await t.resolves(item(user, 'Patience').waitFor())
})

t.test('while the sign-in cannot be checked, a user can still read and sign out', async (t) => {
  const page = await open('acme-admin')
  await field(page).fill('Not for the next person')
  await page.route(/auth\/session|api\/greetings/, async (route) =>
    (await route.request().allHeaders()).cookie ? route.abort('timedout') : route.continue(),
  )
  await page.reload()
  await alerts(page, 'you can only read')
  t.same([await item(page, 'Patience').count(), await page.locator('.delete').count()], [1, 0])
  await page.unrouteAll()
  await press(page, 'Sign out')
  await page.locator('#welcome').waitFor()
  t.equal(await page.evaluate('sessionStorage.length'), 0)
})

t.test('characters are counted as people count them', async (t) => {
  await field(user).fill('👩‍👩‍👧🇳🇴e\u0301')
  t.equal(await user.innerText('#left'), '277 characters left')
  await field(user).fill('👋'.repeat(281))
  t.equal(await user.innerText('#left'), '1 character too many')
  await press(user, 'Post')
  await alerts(user, 'up to 280 characters')
  await t.resolves(post(user, '👋'.repeat(280)))
})

t.test('an unruly text is refused, and one that was stored earlier is contained', async (t) => {
  const texts = [`a${'\n'.repeat(278)}b`, `a${'\u0301'.repeat(279)}`, '\u200b']
  for (const [index, cause] of ['10 lines', 'accents', 'empty'].entries()) {
    await field(user).fill(texts[index])
    await press(user, 'Post')
    await t.resolves(user.getByRole('alert').getByText(cause).waitFor({ timeout: 10_000 }))
  }
  const page = await open(undefined, PHONE)
  const greetings = [...texts, '\ufdfd'.repeat(280)].map((text, id) => ({
    id,
    text,
    author: 'old',
    company: null,
    createdAt: 0,
  }))
  await page.route(POSTS, (route) => route.fulfill({ json: { greetings, next: null } }))
  await page.reload()
  await page.locator('.text').last().waitFor()
  t.same(
    await page.evaluate(
      `[...document.querySelectorAll('.text')].map((text) => [text.offsetHeight < 400, getComputedStyle(text).overflowX])`,
    ),
    greetings.map(() => [true, 'hidden']),
  )
  await look(t, page, 'unruly')
})

t.test('an unknown address gets a page with a way on', async (t) => {
  const page = await open(undefined, PHONE)
  for (const path of ['/no/such/page', '/api/nothing', '/auth/logout', '/100%']) {
    t.equal((await page.goto(APP + path)).status(), 404, path)
    await page.getByRole('heading', { name: 'There is no such page' }).waitFor({ timeout: 10_000 })
  }
  await look(t, page, 'not-found')
  await page.getByRole('link', { name: 'Go to the greetings' }).click()
  await t.resolves(page.locator('#welcome').waitFor())
  t.has(
    await (await fetch(`${APP}/no/such/page`)).json(),
    { statusCode: 404 },
    'a script gets JSON',
  )
})

t.test('on a phone, a long name and company are shown whole', async (t) => {
  const username = 'maximiliane.von-hohenberg-lichtenstein'
  await realm.admin(
    'POST',
    '/users',
    person(username, {
      attributes: { company: ['Northern Lights Shipping and Logistics Cooperative'] },
    }),
  )
  const page = await open(username, PHONE)
  await post(page, 'Hello from the north')
  t.same(
    await page.evaluate(
      `['name', 'standing'].map((id) => document.getElementById(id)).map((part) => part.scrollWidth <= part.clientWidth)`,
    ),
    [true, true],
  )
  await look(t, page, 'long-name')

  await t.test('and once that user is disabled, they cannot post', async (t) => {
    await realm.admin('PUT', `/users/${await realm.userId(username)}`, { enabled: false })
    const status = () => page.evaluate("fetch('/api/profiles/me').then(({ status }) => status)")
    await until(async () => (await status()) === 401)
    await field(page).fill('Too late')
    await press(page, 'Post')
    await alerts(page, 'Your session has ended')
    t.same(await authorsOf('Too late'), [])
  })
})

t.test('a new company counts without a new sign-in', async (t) => {
  const page = await open('acme-admin')
  const path = `/users/${await realm.userId('acme-admin')}`
  await realm.admin('PUT', path, {
    ...(await realm.admin('GET', path)),
    attributes: { company: ['Globex'] },
  })
  await until(async () => {
    await page.reload()
    await page.locator('#compose').waitFor()
    return (await page.innerText('#standing')) === 'Admin at Globex'
  })
  await realm.admin('PUT', path, {
    ...(await realm.admin('GET', path)),
    attributes: { company: ['Acme'] },
  })
  await until(async () =>
    (await page.evaluate("fetch('/api/profiles/me').then((response) => response.text())")).includes(
      'Acme',
    ),
  )
  await page.reload()
  await remove(page, 'Patience')
  await t.resolves(until(async () => (await authorsOf('Patience')).length === 0))
})

t.test('with cookies blocked, anyone can still read', async (t) => {
  const page = await (await startProfile(t, { blocksCookies: true })).newPage()
  await page.goto(APP)
  await t.rejects(page.evaluate('sessionStorage.length'), /denied/)
  await t.resolves(item(page, 'The first thought').waitFor({ timeout: 20_000 }))
  t.same(
    [await page.locator('#loading').isVisible(), await page.getByText('allow cookies').isVisible()],
    [false, true],
  )
})

t.test('none of this breaks the content security policy', async (t) => t.strictSame(violations, []))
