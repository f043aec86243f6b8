// Checks that at least one user can get a token that the API accepts. The other realm checks use a
// made-up user with every role, so they can pass even though every real user gets 401.
import { createPolicy } from '../access/policy.js'
import { show } from '../lib/show.js'
import type { RouteNeeds } from './route-needs.js'
import { warning, type Problem } from './check-problem.js'
import { createUserEvaluator } from './access-matrix.js'
import type { Simulation } from './simulation.js'

/**
 * Warns if the API would refuse the tokens of all enabled users in the realm file. If the file has
 * no such users, evaluates a made-up user instead. That user has the realm's default roles and
 * groups, and the roles that the routes require.
 */
export function checkUsers(simulation: Simulation, needs: RouteNeeds): Problem[] {
  const { realmModel } = simulation
  const loginClients = realmModel.clients.filter(({ signsUsersIn }) => signsUsersIn)
  // A policy combines all the access checks of one route. This list has a single policy, which
  // admits any valid token. Each outcome therefore has one HTTP status, which is 401 if the token
  // is refused.
  const policies = [createPolicy([{ from: 'default', access: 'authenticated' }])]
  const evaluate = simulation.createEvaluator(policies)
  const users = realmModel.users.filter(
    ({ serviceAccountOf, json }) => serviceAccountOf === undefined && json.enabled === true,
  )
  const sampleUser = {
    ...realmModel.newUserDefaults,
    roles: [...realmModel.newUserDefaults.roles, ...needs.roles.keys()],
    username: 'someone',
  }
  const outcomesOf = createUserEvaluator(simulation, policies)
  const isAccepted = ({ statuses }: ReturnType<typeof evaluate>): boolean => statuses[0] !== 401
  const [firstClient] = loginClients
  if (!firstClient) return []
  const isAnyUserAccepted =
    users.length > 0
      ? users.some((user) => outcomesOf(user).some(isAccepted))
      : loginClients.some((client) => isAccepted(evaluate(client, sampleUser)))
  if (isAnyUserAccepted) return []

  // If a user with every role would be accepted, the real users lack a role. Typically it is a role
  // of the API's own client, because such a role adds that client to the token's audience.
  const clientNeedingRole = loginClients.find((client) =>
    isAccepted(evaluate(client, simulation.userWithAllAccess)),
  )
  const cause = clientNeedingRole
    ? `Through ${show(clientNeedingRole.id)}, a token is accepted only with a role that nobody has, such as a role of the API's own client`
    : `No client that signs users in issues a token that is accepted (${evaluate(firstClient, sampleUser).why?.code} through ${show(firstClient.id)})`
  const fix =
    'Add an Audience mapper to each client that users call the API through, under Clients > the client > Client scopes > its dedicated scope. If only service accounts call the API, pass --ignore users_refused.'
  return [warning('users_refused', `Every user would get 401. ${cause}`, fix)]
}
