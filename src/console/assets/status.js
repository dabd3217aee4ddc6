// What a stream's page says about its connection and its problems.

import { Refusal } from "./api.js";
import { describe, part, sleep } from "./dom.js";

const PAUSE_AFTER_FAILURE = 1000;

/**
 * @param {"live" | "waiting" | "closed" | "failed"} state A stream that has failed is opened again once it is back.
 * @param {string} text
 */
export function report(state, text) {
  const status = part("status");
  status.dataset.state = state;
  if (status.textContent !== text) status.textContent = text;
}

/** @param {unknown} error */
export function showProblem(error) {
  part("problem").textContent = describe(error);
}

/**
 * Tries again for as long as the server is away or busy. Any other refusal is thrown.
 * @template T
 * @param {AbortSignal} signal
 * @param {(isRetry: boolean) => Promise<T>} attempt
 */
export async function persistently(signal, attempt) {
  for (let isRetry = false; ; isRetry = true) {
    try {
      const result = await attempt(isRetry);
      signal.throwIfAborted();
      return result;
    } catch (error) {
      signal.throwIfAborted();
      if (error instanceof Refusal && error.status < 500 && error.status !== 429) throw error;
      report("waiting", error instanceof Refusal ? `Trying again: ${error.message}` : "Reconnecting…");
      await sleep(PAUSE_AFTER_FAILURE);
    }
  }
}
