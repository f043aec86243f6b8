import { resolve } from 'node:path'
import { startTestIssuer } from '../../src/testing/index.js'
import { bearer, times } from './app.js'
import { run, startServer } from './cli.js'

export const GREETINGS_REALM = resolve('examples/greetings/greetings-realm.json')

const COMMAND = [process.execPath, '--import', 'tsx', 'src/server.ts']
const optionsFor = (env) => ({
  cwd: resolve('examples/greetings'),
  env: {
    PORT: '0',
    KEYCLOAK_CLIENT_SECRET: 'greetings-secret',
    COOKIE_SECRETS: 's'.repeat(32),
    ...env,
  },
})

/** `built` is the folder of another version, as JavaScript. */
export const startGreetings = (t, env, built) =>
  startServer(t, built ? [process.execPath, `${built}/src/server.js`] : COMMAND, optionsFor(env))
export const runGreetings = (env) => run(COMMAND, optionsFor(env))

/** The tests of the API, for either database. */
export async function testGreetingsApi(t, database) {
  const issuer = await startTestIssuer({ realmFile: GREETINGS_REALM })
  t.teardown(issuer.close)
  const env = { KEYCLOAK_ISSUER: issuer.url, ...database }
  const root = t
  let server = await startGreetings(root, env)

  const as = (who) => async (route, body, moreHeaders) => {
    const [method, path] = route.split(' ')
    const headers = {
      ...bearer(who && (await issuer.token(typeof who === 'string' ? { username: who } : who))),
      ...(body && { 'content-type': 'application/json' }),
      ...moreHeaders,
    }
    const response = await fetch(`${server.url}/api${path}`, {
      method,
      headers,
      body: body && JSON.stringify(body),
    })
    return { status: response.status, ...(response.status !== 204 && (await response.json())) }
  }
  const [visitor, user, admin, rival, rivalAdmin, freelancer] = [
    undefined,
    'acme-user',
    'acme-admin',
    'globex-user',
    'globex-admin',
    'freelancer',
  ].map(as)
  const loneAdmin = as({ username: 'lone-admin', roles: ['ADMIN'] })

  await t.test(
    'anyone lists, newest first, in pages that new greetings do not shift',
    async (t) => {
      t.strictSame(await visitor('GET /greetings'), { status: 200, greetings: [], next: null })
      for (let number = 1; number <= 12; number++) {
        await user('POST /greetings', { text: ` ${number} ` })
      }
      const first = await visitor('GET /greetings?limit=6')
      await user('POST /greetings', { text: 'late' })
      const second = await visitor(`GET /greetings?limit=6&before=${first.next}`)
      t.strictSame(
        [[...first.greetings, ...second.greetings].map(({ text }) => text).join(), second.next],
        ['12,11,10,9,8,7,6,5,4,3,2,1', null],
      )
      t.strictSame(Object.keys(first.greetings[0]), [
        'id',
        'author',
        'company',
        'text',
        'createdAt',
        'canDelete',
      ])
    },
  )

  await t.test('a greeting is stored as typed, or refused with the cause', async (t) => {
    for (const text of [
      "<script>'); DROP TABLE greetings; --",
      '👩🏽‍❤️‍💋‍👨🏿'.repeat(280),
      'e\u0301'.repeat(280),
      'स्त्री 🏴󠁧󠁢󠁳󠁣󠁴󠁿 ཧྐྵྨླྺྼྻྂ',
      'two\nlines',
    ]) {
      t.has(await user('POST /greetings', { text }), {
        status: 201,
        text,
        author: 'acme-user',
        company: 'Acme',
      })
    }
    for (const [text, message] of [
      [' ', /empty/],
      ...['\u200b', '\u3164 \u2800', '\u0301', '\u202e\ufe0f'].map((blank) => [blank, /empty/]),
      ['x'.repeat(281), /280 characters/],
      ...['\n', '\r', '\u2028'].map((lineBreak) => [`a${lineBreak.repeat(278)}b`, /10 lines/]),
      [`a${'\u0301'.repeat(9)}`, /accents/],
      [`a${'\u0301\u200d'.repeat(99)}`, /accents/],
      ['a\0', /control/],
      ['\ud800', /control/],
      [undefined, /text/],
    ]) {
      t.match(await user('POST /greetings', { text }), { status: 400, message })
    }
    for (const route of [
      'GET /greetings?before=x',
      'GET /greetings?limit=0',
      `DELETE /greetings/${'9'.repeat(19)}`,
      'GET /profiles/1',
    ]) {
      t.equal((await user(route)).status, 400, route)
    }
    t.equal((await visitor('POST /greetings', {})).status, 401)
  })

  await t.test('a post that is repeated with its key is stored once', async (t) => {
    const post = (who, text) => who('POST /greetings', { text }, { 'idempotency-key': 'one' })
    const repeats = await times(5, () => post(user, 'once'))
    t.same(
      new Set(repeats.map(({ status, id }) => `${status} ${id}`)),
      new Set([`201 ${repeats[0].id}`]),
    )
    t.equal((await post(user, 'another text')).status, 422)
    t.has(await post(rival, 'once'), { status: 201, author: 'globex-user' }, 'keys are per author')
  })

  await t.test(
    "authors delete their own, admins their company's, and canDelete says just that",
    async (t) => {
      const cases = [
        [user, user, 204],
        [user, admin, 204],
        [freelancer, freelancer, 204],
        [admin, user, 403],
        [user, rival, 403],
        [user, rivalAdmin, 403],
        [freelancer, admin, 403],
        [freelancer, loneAdmin, 403],
        [freelancer, as('super-admin'), 204],
        [rival, as('super-admin'), 204],
        [user, visitor, 401],
      ]
      for (const [index, [author, deleter, status]] of cases.entries()) {
        const { id } = await author('POST /greetings', { text: `case ${index}` })
        const { canDelete } = (await deleter('GET /greetings')).greetings[0]
        const found = [
          (await deleter(`DELETE /greetings/${id}`)).status,
          canDelete,
          (await visitor('GET /greetings')).greetings[0].id !== id,
        ]
        t.strictSame(found, [status, status === 204, status === 204], `case ${index}`)
      }
      t.equal((await user('DELETE /greetings/999999')).status, 404)
    },
  )

  await t.test('a profile is made once, for the subject and not the name', async (t) => {
    const newcomer = (claims) => as({ username: 'newcomer', roles: [], claims })('GET /profiles/me')
    const ids = new Set((await times(8, () => newcomer())).map(({ id }) => id))
    const renamed = await newcomer({ preferred_username: 'renamed', company: 'Initech' })
    t.strictSame(renamed, {
      status: 200,
      id: [...ids].join(),
      username: 'renamed',
      company: 'Initech',
    })
    t.not((await newcomer({ sub: 'someone-else' })).id, renamed.id)
    t.equal((await newcomer({ company: ['Acme'] })).company, null)
  })

  await t.test("users read their own profile, and admins their company's", async (t) => {
    const statuses = async (owner, readers) => {
      const { id } = await owner('GET /profiles/me')
      return (await Promise.all(readers.map((reader) => reader(`GET /profiles/${id}`)))).map(
        ({ status }) => status,
      )
    }
    t.strictSame(
      await statuses(user, [user, admin, rival, rivalAdmin, visitor]),
      [200, 200, 403, 403, 401],
    )
    t.strictSame(await statuses(freelancer, [freelancer, loneAdmin, admin]), [200, 403, 403])
    t.strictSame((await admin('GET /profiles')).profiles.map(({ username }) => username).sort(), [
      'acme-admin',
      'acme-user',
    ])
    t.strictSame(
      [(await loneAdmin('GET /profiles')).profiles, (await user('GET /profiles')).status],
      [[], 403],
    )
  })

  await t.test('an acknowledged greeting survives kill -9', async (t) => {
    const { id, status } = await user('POST /greetings', { text: 'last words' })
    await server.kill('SIGKILL')
    server = await startGreetings(root, env)
    t.has(
      [status, (await user('GET /greetings')).greetings[0]],
      [201, { id, text: 'last words', canDelete: true }],
    )
  })
  return env
}
