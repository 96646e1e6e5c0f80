// Sends requests to the node that served the page, with the credential that was typed in, if any.

const CREDENTIAL = "blocklog.credential";

/** An error whose message is meant for the visitor. Its status is 0 if the console found it. */
export class Refusal extends Error {
  /** @param {string} message @param {number} status @param {string | number} code */
  constructor(message, status = 0, code = "") {
    super(message);
    this.status = status;
    this.code = code;
  }
}

/** Fires `change` whenever `waiting`, the number of requests that the rate limit holds up, does. */
export const throttle = Object.assign(new EventTarget(), { waiting: 0 });

export const credential = () => sessionStorage.getItem(CREDENTIAL);

/** @param {string | null} text */
export const setCredential = (text) =>
  text ? sessionStorage.setItem(CREDENTIAL, text) : sessionStorage.removeItem(CREDENTIAL);

/** Waits, but no longer than until the signal fires.
 * @param {number} millis @param {AbortSignal} [signal] @returns {Promise<void>} */
export const sleep = (millis, signal) =>
  new Promise((resolve) => {
    const wake = () => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, signal?.aborted ? 0 : millis);
    signal?.addEventListener("abort", wake);
  });

/** A tab that nobody sees must not spend the visitor's allowance of requests. */
export async function untilVisible() {
  while (document.hidden) {
    await new Promise((wake) =>
      document.addEventListener("visibilitychange", wake, { once: true }),
    );
  }
}

/** @param {unknown} error */
export const messageOf = (error) =>
  error instanceof Refusal ? error.message : `The node's answer could not be read: ${error}`;

/** Handles a rejection. It gives `null` for a 404, and passes any other error on.
 * @param {unknown} error */
export function orNull(error) {
  if (error instanceof Refusal && error.status === 404) return null;
  throw error;
}

/** Makes a query of the values that are given.
 * @param {Record<string, string | number | null | undefined>} values */
export function queryOf(values) {
  const given = Object.entries(values).filter(([, value]) => (value ?? "") !== "");
  return new URLSearchParams(given.map(([name, value]) => [name, String(value)])).toString();
}

/** @param {number} change */
function noteWaiting(change) {
  throttle.waiting += change;
  throttle.dispatchEvent(new Event("change"));
}

/** Sends a GET, or a POST if there is a body. It waits out a rate limit.
 * @param {string} path @param {{signal?: AbortSignal, body?: string, key?: string | null}} options */
export async function request(path, { signal, body, key = credential() } = {}) {
  const headers = new Headers(key ? { authorization: `Bearer ${key}` } : {});
  for (;;) {
    const method = body ? "POST" : "GET";
    const response = await fetch(path, { method, headers, body, signal }).catch((error) => {
      throw signal?.aborted ? error : new Refusal("The node does not answer.", 503);
    });
    if (response.ok) return response;
    if (response.status !== 429) {
      const error = (await response.json().catch(() => null))?.error;
      const message = error?.message ?? `The node answered with status ${response.status}.`;
      throw new Refusal(message, response.status, error?.code);
    }
    const seconds = Number(response.headers.get("retry-after")) || 1;
    noteWaiting(1);
    await sleep(1000 * seconds * (1 + Math.random()), signal);
    noteWaiting(-1);
  }
}

/** @param {string} path @param {AbortSignal} [signal] @returns {Promise<any>} */
export const json = async (path, signal) => (await request(path, { signal })).json();

/** Reads a page of a list of the chain API, and the query of the next page if there is one.
 * @param {string} path @param {AbortSignal} signal
 * @returns {Promise<{entries: any[], next: URLSearchParams | null}>} */
export async function listPage(path, signal) {
  const response = await request(path, { signal });
  const next = response.headers.get("link")?.match(/\?([^>]*)>/)?.[1];
  return { entries: await response.json(), next: next ? new URLSearchParams(next) : null };
}
