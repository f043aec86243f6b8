// A user's app that declares its roles. The package test compiles it against the installed package.
import Fastify from 'fastify'
import realmgate, { requireAccess, requireRole } from 'fastify-realmgate'
import { startTestIssuer } from 'fastify-realmgate/testing'

declare module 'fastify-realmgate' {
  interface Roles {
    ADMIN: true
    support: true
  }
}

const app = Fastify()
const issuer = await startTestIssuer({ audience: 'api' })
requireAccess({ anyRole: ['ADMIN', { client: 'cms', name: 'anything' }] })
await issuer.token({ roles: ['support'] })
app.get('/', { preHandler: requireRole('ADMIN') }, async (request) => {
  const { hasRole } = request.requirePrincipal()
  // @ts-expect-error: not a role
  hasRole('suport')
  // @ts-expect-error: not a role
  hasRole('suport', { organization: 'acme' })
  hasRole('support', { organization: 'acme' })
  void (['ADMIN', 'support'] as const).some(hasRole)
  // @ts-expect-error: not a role
  await request.realmgate.can({ anyOf: [{ allRoles: ['ADMIN', 'manger'] }] })
  return hasRole('support')
})
// @ts-expect-error: not a role
requireRole('manger')
// @ts-expect-error: not a role
requireAccess({ organization: { alias: 'acme', anyRole: ['manger'] } })
// @ts-expect-error: not a role
requireAccess({ organization: { alias: 'acme', role: 'manger' } })
// @ts-expect-error: not a role
app.get('/', { config: { access: { role: 'manger' } } }, async () => '')
// @ts-expect-error: not a role
app.register(realmgate, { rules: [{ path: '/', access: { role: 'manger' } }] })
// @ts-expect-error: not a role
await app.realmgate.follow('', { access: { role: 'manger' } })
// @ts-expect-error: not a role
await issuer.token({ roles: ['manger'] })
