/** An answer may be outdated by what came while it was under way. The second question left after the asker came, so a third is the last. */
const MAX_QUESTIONS = 3

/** Concurrent questions with one key share a call. */
export class SharedQuestions<Answer> {
  readonly #underWay = new Map<string, Promise<Answer>>()

  /** Asks again while the answer is not `isFinal`. */
  async ask(key: string, call: () => Promise<Answer>, isFinal: (answer: Answer) => boolean): Promise<Answer> {
    for (let questions = 1; ; questions++) {
      const asking = this.#underWay.get(key) ?? call().finally(() => this.#underWay.delete(key))
      this.#underWay.set(key, asking)
      const answer = await asking
      if (isFinal(answer) || questions === MAX_QUESTIONS) return answer
    }
  }
}
