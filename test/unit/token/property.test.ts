import fc from 'fast-check'
import t from 'tap'
import { ask, guardedApp, handler } from '../../support/app.js'
import { encode, roles, sign, startRealm } from '../../support/issuer.js'

const RUNS = { seed: 20261220, numRuns: 1000 }

const realm = await startRealm(t)
const app = await guardedApp(t, realm.options, (app) => {
  app.get('/', handler)
  app.get(
    '/admin',
    {
      config: {
        access: {
          anyOf: [
            { role: 'ADMIN' },
            { role: { client: 'a', name: 'ADMIN' } },
            { anyGroup: ['ADMIN'] },
            { scopes: ['ADMIN'] },
          ],
        },
      },
    },
    handler,
  )
})
const valid = await realm.token()
const parts = valid.split('.')

const headerByte = fc.oneof(
  fc.constantFrom(...'.=+/-_ ,"Aa0'),
  fc.integer({ min: 0x20, max: 0xff }).map(String.fromCharCode),
)
const edit = (length) =>
  fc.record({
    at: fc.oneof(fc.nat(length), fc.nat(12), fc.integer({ min: length - 14, max: length })),
    cut: fc.nat(3),
    put: fc.string({ unit: headerByte, maxLength: 3 }),
  })

/** Runs the property, and fails if it never met a refusal. */
async function holds(t, arbitrary, statusOf) {
  let refused = 0
  await fc.assert(
    fc.asyncProperty(arbitrary, async (value) => {
      const [status, allowed] = await statusOf(value)
      refused += Number(status !== 200)
      return allowed.includes(status)
    }),
    RUNS,
  )
  t.ok(refused > RUNS.numRuns / 4, `${refused} refusals`)
}

t.test('an edited header gets 401, unless it still carries the very token', async (t) => {
  t.equal((await ask(app, '/', valid)).statusCode, 200)
  await holds(
    t,
    fc.array(edit(valid.length + 7), { minLength: 1, maxLength: 3 }),
    async (edits) => {
      const authorization = edits.reduce(
        (text, { at, cut, put }) => text.slice(0, at) + put + text.slice(at + cut),
        `Bearer ${valid}`,
      )
      const { statusCode } = await ask(app, '/', undefined, { headers: { authorization } })
      return [statusCode, /^bearer +(.*)$/i.exec(authorization)?.[1] === valid ? [200] : [401]]
    },
  )
})

t.test('a changed JOSE header or payload under the old signature gets 401', async (t) => {
  const field = fc.constantFrom(
    'alg',
    'kid',
    'typ',
    'crit',
    'jku',
    'jwk',
    'b64',
    'iss',
    'aud',
    'exp',
    'sub',
    '__proto__',
    'toString',
  )
  await holds(
    t,
    fc.tuple(fc.nat(1), field, fc.oneof(fc.jsonValue(), fc.constantFrom('none', 'HS256', 'ES256'))),
    async ([part, name, value]) => {
      const token = parts
        .with(part, encode({ ...JSON.parse(Buffer.from(parts[part], 'base64url')), [name]: value }))
        .join('.')
      return [(await ask(app, '/', token)).statusCode, token === valid ? [200] : [401]]
    },
  )
})

t.test('signed claims of any type never crash and never grant', async (t) => {
  const name = fc.constantFrom(
    'iss',
    'aud',
    'exp',
    'nbf',
    'iat',
    'sub',
    'typ',
    'azp',
    'sid',
    'cnf',
    'scope',
    'groups',
    'realm_access',
    'resource_access',
    '__proto__',
  )
  const nearly = fc.constantFrom(
    { roles: 'ADMIN' },
    { a: ['ADMIN'] },
    { a: { roles: 'ADMIN' } },
    [['ADMIN']],
    { toString: 1 },
    roles('ADMIN'),
    'xADMINx',
    1e308,
    -1e308,
  )
  await holds(
    t,
    fc.array(fc.tuple(name, fc.oneof(fc.jsonValue(), nearly)), { minLength: 1, maxLength: 3 }),
    async (changes) => {
      const token = await sign({ ...realm.claims(), ...Object.fromEntries(changes) }, realm.key)
      return [(await ask(app, '/admin', token)).statusCode, [401, 403]]
    },
  )
})
