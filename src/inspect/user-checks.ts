// That some token would pass does not mean that a user's would.
import { policyOf } from '../access/policy.js'
import { show } from '../lib/show.js'
import type { Needs } from './needs.js'
import { warning, type Problem } from './problem.js'
import { usersWhoSignIn } from './access-matrix.js'
import type { Simulation } from './simulation.js'

/** It judges the file's users. If there are none, it judges a new user with the roles that the routes ask for. */
export function checkUsers(simulation: Simulation, needs: Needs): Problem[] {
  const { model } = simulation
  const clients = model.clients.filter(({ signsUsersIn }) => signsUsersIn)
  const policies = [policyOf([{ from: 'default', access: 'authenticated' }])]
  const judge = simulation.judge(policies)
  const users = model.users.filter(
    ({ serviceOf, json }) => serviceOf === undefined && json.enabled === true,
  )
  const anyone = {
    ...model.newUser,
    roles: [...model.newUser.roles, ...needs.roles.keys()],
    username: 'someone',
  }
  const outcomeFor = usersWhoSignIn(simulation, policies)
  const isAccepted = ({ statuses }: ReturnType<typeof judge>): boolean => statuses[0] !== 401
  const [first] = clients
  if (
    !first ||
    (users.length > 0
      ? users.some((user) => outcomeFor(user).some(isAccepted))
      : clients.some((client) => isAccepted(judge(client, anyone))))
  )
    return []

  const byRole = clients.find((client) => isAccepted(judge(client, simulation.everything)))
  const cause = byRole
    ? `Through ${show(byRole.id)}, a token is accepted only with a role that nobody has, such as one of the API's own client`
    : `No client that signs users in gives a token that is accepted (${judge(first, anyone).why?.code} through ${show(first.id)})`
  const fix =
    'Add an Audience mapper to each client that users call the API through: Clients > the client > Client scopes > its dedicated scope. If only service accounts call it, pass --ignore users_refused.'
  return [warning('users_refused', `Every user would get 401. ${cause}`, fix)]
}
