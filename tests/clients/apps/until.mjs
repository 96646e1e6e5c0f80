import { setTimeout as sleep } from "node:timers/promises";

/** Polls until `check` gives something true, and returns that. The test gives up first. */
export async function until(check) {
  for (;;) {
    const value = await check();
    if (value) return value;
    await sleep(10);
  }
}
