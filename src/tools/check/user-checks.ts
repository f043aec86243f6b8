// Checks that at least one user can get a token that the API accepts. The other realm checks use a
// made-up user with every role, so they can pass even though every real user gets 401.
import { createPolicy } from '../../access/policy.js'
import { show } from '../../lib/show.js'
import type { RouteNeeds } from '../analysis/route-needs.js'
import { warning, type Problem } from '../analysis/check-problem.js'
import {
  accountsOf,
  ANY_USER,
  CallerEvaluator,
  madeUpUser,
  type Caller,
  type Outcome,
} from '../analysis/callers.js'
import type { Simulation } from '../analysis/simulation.js'

/**
 * Warns if the API would refuse the tokens of all enabled users in the realm file. If the file has
 * no such users, evaluates a made-up user instead. That user has the realm's default roles and
 * groups, and the roles that the routes require.
 */
export function checkUsers(simulation: Simulation, needs: RouteNeeds): Problem[] {
  const { realmModel } = simulation
  const loginClients = realmModel.clients.filter(({ signsUsersIn }) => signsUsersIn)
  // This list has a single policy, which admits any valid token. Each outcome therefore has one
  // HTTP status, which is 401 if the token is refused.
  const policies = [createPolicy([{ from: 'default', access: 'authenticated' }])]
  const evaluator = new CallerEvaluator(simulation, policies)
  const users = accountsOf(realmModel).filter(({ kind }) => kind === 'user')
  const { roles, groups } = realmModel.newUserDefaults
  const sampleUser = {
    ...ANY_USER,
    user: madeUpUser({ roles: [...roles, ...needs.roles.keys()], groups }),
  }
  const findAccepted = (caller: Caller): Outcome | undefined =>
    evaluator.outcomesOf(caller).find(({ verdicts }) => verdicts[0]?.status !== 401)
  const [firstOutcome] = evaluator.outcomesOf(sampleUser)
  if (!firstOutcome || (users.length > 0 ? users : [sampleUser]).some(findAccepted)) return []

  // If a user with every role would be accepted, the real users lack a role. Typically it is a role
  // of the API's own client, because such a role adds that client to the token's audience.
  const clientNeedingRole = findAccepted({ ...ANY_USER, user: simulation.userWithAllAccess })
    ?.clients[0]
  const cause = clientNeedingRole
    ? `Through ${show(clientNeedingRole.id)}, a token is accepted only with a role that nobody has, such as a role of the API's own client`
    : `No client that signs users in issues a token that is accepted (${firstOutcome.verdicts[0]?.why?.code} through ${show(firstOutcome.clients[0]?.id)})`
  const { authorizedParties } = simulation.trustedRealm.options
  const excludesAll =
    authorizedParties && !loginClients.some(({ id }) => authorizedParties.includes(id))
  const remedy = excludesAll
    ? 'The authorizedParties option names no client that signs users in.'
    : 'Add an Audience mapper to each client that users call the API through, under Clients > the client > Client scopes > its dedicated scope.'
  const fix = `${remedy} If only service accounts call the API, pass --ignore users_refused.`
  return [warning('users_refused', `Every user would get 401. ${cause}`, fix)]
}
