// Keeps the page from asking the server for more than it can use.

import { Outage, Refusal } from "./api.js";

const LONGEST_REST_MS = 5000;

/** For the small requests that show a cascade as it happens. */
export const EAGER = 1;

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

export const visible = () =>
  document.hidden && new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));

/**
 * Returns a function that asks for `work` to be done. However often it is called, one run is under way at a time,
 * and a rest follows each: `restMs`, or `patience` times as long as the run took, so a large network or a busy server
 * is asked less often. `soon(true)` is for the user's own actions, and cuts the rest short. A hidden tab asks for nothing.
 */
export function refresher(work, restMs, patience = 8) {
  let [wanted, urgent, running, wake] = [false, false, false, () => {}];

  async function run() {
    running = true;
    while (wanted) {
      await visible();
      wanted = urgent = false;
      const began = performance.now();
      await work().catch((error) => {
        // Losing the server is for the event stream to notice, but a passing failure must not leave old data up.
        if (error instanceof Outage || error.status >= 500) wanted = true;
        else if (!(error instanceof Refusal)) reportError(error);
        return sleep(1000);
      });
      const rest = Math.max(restMs, Math.min(patience * (performance.now() - began), LONGEST_REST_MS));
      if (!urgent) await Promise.race([sleep(rest), new Promise((resolve) => (wake = resolve))]);
    }
    running = false;
  }

  return function soon(now = false) {
    wanted = true;
    urgent ||= now;
    if (now) wake();
    if (!running) run();
  };
}
