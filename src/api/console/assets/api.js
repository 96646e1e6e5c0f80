// Talks to the node that served the page, with the credential that was typed in, if any.

/** @typedef {{number: number, hash: string}} Position */
/**
 * @typedef {object} Chain
 * @property {string} name
 * @property {number | null} chain_id
 * @property {string | null} payload_type
 * @property {boolean} simulated
 * @property {Position | null} first
 * @property {Position | null} finalized
 * @property {Position | null} head
 * @property {number | null} head_timestamp_ms
 * @property {number} reorgs
 * @property {string | null} gap
 * @property {{state: string, error: string | null, ingested_blocks: number, ingested_bytes: number}} source
 * @property {{checks: string[], unproven_blocks: number} | null} proofs
 * @property {Upstream[]} upstreams
 * @property {{lag_blocks: number, error: string | null} | null} views
 */
/**
 * @typedef {object} Upstream
 * @property {string} url
 * @property {string} state
 * @property {string | null} error
 * @property {number | null} head
 * @property {number | null} rate_limit
 * @property {Record<string, number>} calls
 * @property {number} failed_proofs
 */
/** @typedef {{grpc_port: number, tls: boolean, auth: boolean}} NodeFacts */
/** @typedef {{version: string, store_error: string | null, chains: Chain[], node: NodeFacts}} Status */
/** @typedef {{type: string, sequence: number, timestamp: number, payload: any}} LiveEvent */

const RETRY_MILLIS = 1500;
const CREDENTIAL = "blocklog.credential";

export class Refusal extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @param {string} text */
export const setCredential = (text) => sessionStorage.setItem(CREDENTIAL, text.trim());

/** @param {number} millis */
export const sleep = (millis) => new Promise((resolve) => setTimeout(resolve, millis));

/** @param {unknown} error */
export const messageOf = (error) =>
  error instanceof Refusal ? error.message : "The node does not answer.";

/** It waits out a rate limit.
 * @param {string} path @param {AbortSignal} [signal] @returns {Promise<Response>} */
export async function get(path, signal) {
  const credential = sessionStorage.getItem(CREDENTIAL);
  const response = await fetch(path, {
    signal,
    headers: credential ? { authorization: `Bearer ${credential}` } : {},
  });
  if (response.ok) return response;
  if (response.status === 429) {
    await sleep(1000 * Number(response.headers.get("retry-after") ?? 1) * (1 + Math.random()));
    return get(path, signal);
  }
  const body = await response.json().catch(() => null);
  throw new Refusal(response.status, body?.error?.message ?? response.statusText);
}

/** @param {string} path @param {AbortSignal} [signal] @returns {Promise<any>} */
export const json = async (path, signal) => (await get(path, signal)).json();

/** Reads a Durable Stream for as long as it is open, through outages. A refusal ends it.
 * @param {string} path @param {string} start A query such as `offset=-1`.
 * @param {AbortSignal} signal @param {(chunk: Response) => Promise<void>} take */
export async function follow(path, start, signal, take) {
  const url = `v1/stream/${path.split("/").map(encodeURIComponent).join("/")}`;
  let query = start;
  while (!signal.aborted) {
    try {
      const chunk = await get(`${url}?${query}`, signal);
      if (chunk.status === 200) await take(chunk);
      if (chunk.headers.has("stream-closed")) return;
      const cursor = chunk.headers.get("stream-cursor");
      query = `offset=${chunk.headers.get("stream-next-offset")}&live=long-poll${cursor ? `&cursor=${cursor}` : ""}`;
    } catch (error) {
      if (error instanceof Refusal && error.status < 500) throw error;
      await sleep(RETRY_MILLIS);
    }
  }
}

/** Keeps a WebSocket open. `refresh` is called whenever events may have been missed or undone.
 * @param {string[]} topics @param {AbortSignal} signal
 * @param {(event: LiveEvent) => void} take @param {() => void} refresh */
export async function subscribe(topics, signal, take, refresh) {
  while (!signal.aborted) {
    const url = new URL("chain/v1/stream", location.href);
    url.protocol = url.protocol.replace("http", "ws");
    const credential = sessionStorage.getItem(CREDENTIAL);
    if (credential) url.searchParams.set("token", credential);
    const socket = new WebSocket(url);
    const close = () => socket.close();
    signal.addEventListener("abort", close);
    socket.onopen = () => {
      socket.send(JSON.stringify({ action: "subscribe", topics }));
      socket.send(JSON.stringify({ action: "ping" }));
    };
    socket.onmessage = (message) => {
      const event = JSON.parse(message.data);
      if (["Pong", "ChainReorg", "MessagesDrop"].includes(event.type)) refresh();
      else take(event);
    };
    await new Promise((resolve) => socket.addEventListener("close", resolve));
    signal.removeEventListener("abort", close);
    await sleep(RETRY_MILLIS);
  }
}
