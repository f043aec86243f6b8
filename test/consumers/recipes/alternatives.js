// The README's comparison, each library with its defaults. alternatives.json names the issuer and three ports.
import { readFileSync } from 'node:fs'
import fastifyJwt from '@fastify/jwt'
import express from 'express'
import Fastify from 'fastify'
import realmgate from 'fastify-realmgate'
import buildGetJwks from 'get-jwks'
import Keycloak from 'keycloak-connect'

const { issuer, ports } = JSON.parse(readFileSync('alternatives.json', 'utf8'))
const [url, realm] = issuer.split('/realms/')
const handler = async () => 'in'

const ours = Fastify()
await ours.register(realmgate, {
  issuer,
  audience: 'orders',
  introspection: { clientId: 'orders', clientSecret: 'orders-secret' },
  watch: true,
})
await ours
  .get('/forgotten', handler)
  .get('/guarded', { config: { access: 'authenticated' } }, handler)
  .listen({ port: ports[0] })

const jwks = buildGetJwks({ providerDiscovery: true })
const plain = Fastify()
await plain.register(fastifyJwt, {
  decode: { complete: true },
  secret: (_request, { header: { kid, alg } }) => jwks.getPublicKey({ kid, alg, domain: issuer }),
})
await plain
  .get('/forgotten', handler)
  .get('/guarded', { onRequest: async (request) => void (await request.jwtVerify()) }, handler)
  .listen({ port: ports[2] })

const keycloak = new Keycloak(
  {},
  { 'auth-server-url': url, realm, resource: 'orders', 'bearer-only': true },
)
const answer = (_request, response) => response.send('in')
express()
  .use(keycloak.middleware())
  .get('/forgotten', answer)
  .get('/guarded', keycloak.protect(), answer)
  .listen(ports[1])
