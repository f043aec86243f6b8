import t from 'tap'
import { guardedApp, handler, lastRefusal, outcome } from '../../support/app.js'
import { makeKey, roles, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
const ofShop = (roles) => ({ resource_access: { shop: { roles } } })
const SHOP_ADMIN = { role: { client: 'shop', name: 'ADMIN' } }

t.test('the hint for a missing role or group names the near miss in the token', async (t) => {
  const cases = [
    [
      { role: 'ADMIN' },
      ofShop(['ADMIN']),
      /has the role "ADMIN" of the client "shop".*client role and a realm role.*write { client: "shop", name: "ADMIN" }/,
    ],
    [
      SHOP_ADMIN,
      roles('ADMIN'),
      /has the realm role "ADMIN".*client role and a realm role.*write "ADMIN"/,
    ],
    [
      SHOP_ADMIN,
      { resource_access: { web: { roles: ['ADMIN'] } } },
      /has the role "ADMIN" of the client "web"/,
    ],
    [{ role: 'ADMIN' }, roles('admin'), /has the realm role "admin".*Names are case-sensitive/],
    [
      { allRoles: ['USER', 'ADMIN'] },
      { ...roles('USER'), ...ofShop(['USER', 'Admin']) },
      /"Admin" of the client "shop".*Names are case-sensitive/,
    ],
    [{ anyOf: [{ role: 'OTHER' }, { role: 'ADMIN' }] }, roles('admin'), /Names are case-sensitive/],
    [
      { role: 'ADMIN' },
      { realm_access: { roles: 'ADMIN' } },
      /one string.*Multivalued.*realm roles/,
    ],
    [SHOP_ADMIN, ofShop('ADMIN'), /one string.*Multivalued.*client roles/],
    [{ role: 'ADMIN' }, { roles: 'ADMIN' }, /Multivalued/, { rolesFrom: (claims) => claims.roles }],
    [{ role: 'ADMIN' }, { roles: ['ADMIN'] }, /in the claim "roles".*rolesFrom/],
    [
      { role: 'ADMIN' },
      roles('ADMIN'),
      /rolesFrom option does not return it/,
      { rolesFrom: () => [] },
    ],
    [{ role: 'ADMIN' }, roles('USER'), /^The role must exist \(Realm roles\)/],
    [SHOP_ADMIN, roles('USER'), /^The role must exist \(Clients/],
    [{ anyGroup: ['staff'] }, { groups: ['/staff'] }, /is in "\/staff".*Full group path/],
    [{ anyGroup: ['/staff'] }, { groups: ['/Staff'] }, /Names are case-sensitive/],
    [{ anyGroup: ['/staff'] }, { groups: '/staff' }, /one string/],
  ]
  for (const [access, claims, hint, options] of cases) {
    const app = await guardedApp(t, { ...realm.options, ...options }, (app) =>
      app.get('/', { config: { access } }, handler),
    )
    t.match(
      [await outcome(app, '/', realm.token(claims)), lastRefusal(app).hint],
      [/^403 (role|group)_missing/, hint],
      String(hint),
    )
  }
})

t.test('a key that the realm lists and we skip is not said to have been removed', async (t) => {
  const odd = makeKey()
  realm.jwks.push({ ...odd.jwk, use: 'enc' })
  const app = await guardedApp(t, realm.options)
  t.match(
    [await outcome(app, '/', realm.token({}, {}, odd)), lastRefusal(app).hint],
    ['401 key_unknown', /^The realm lists this key, but/],
  )
})
