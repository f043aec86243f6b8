// A user's app for shop-realm.json, as a plugin. It imports the built package, as the command does.
import realmgate from 'fastify-realmgate'

const ROUTES = {
  '/me': 'authenticated',
  '/user': { role: 'USER' },
  '/admin': { role: 'ADMIN' },
  '/audit': { allRoles: ['AUDITOR', 'USER'] },
  '/pong': { role: 'PONG' },
  '/undeclared': { role: 'UNDECLARED' },
  '/kitchen': { role: 'Küche' },
  '/refund': { role: { client: 'com.example.shop', name: 'refund' } },
  '/own': { role: { client: 'narrow', name: 'own' } },
  '/night': { anyGroup: ['/staff/night shift'] },
  '/reports': { scopes: ['reports'] },
  '/export': { scopes: ['export'] },
  '/profiles/:id': { anyOf: [{ role: 'ADMIN' }, { role: 'USER', check: () => true }] },
}

export default async function shop(app) {
  await app.register(realmgate, { issuer: process.env.KEYCLOAK_ISSUER, audience: 'demo-api' })
  for (const [path, access] of Object.entries(ROUTES)) {
    app.get(path, { config: { access } }, async () => 'ok')
  }
}
