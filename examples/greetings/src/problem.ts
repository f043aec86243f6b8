/** An error for the client. The page shows `message` to the user, so write it in a user's words. */
export const problem = (statusCode: number, message: string, code?: string): Error =>
  Object.assign(new Error(message), { statusCode, code })
