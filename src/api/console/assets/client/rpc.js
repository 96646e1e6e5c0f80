// Calls the chosen chain's JSON-RPC, whose rate limit is far higher than that of other routes.

import { Refusal, request } from "./http.js";
import { chain } from "./status.js";

/** @param {number} number */
export const quantity = (number) => `0x${number.toString(16)}`;

/** @param {{result?: any, error?: {code: number, message: string, data?: unknown}}} reply */
function resultOf({ result, error }) {
  if (!error) return result;
  const detail = typeof error.data === "string" ? `: ${error.data}` : "";
  throw new Refusal(error.message + detail, 400, error.code);
}

/** @param {unknown} message @param {AbortSignal} signal */
async function post(message, signal) {
  return (await request(`rpc/${chain().name}`, { signal, body: JSON.stringify(message) })).json();
}

/** @param {string} method @param {unknown[]} params @param {AbortSignal} signal */
export const call = async (method, params, signal) =>
  resultOf(await post({ jsonrpc: "2.0", id: 0, method, params }, signal));

/** Makes several calls in one request. It fails if any of them does.
 * @param {[method: string, ...params: unknown[]][]} calls @param {AbortSignal} signal
 * @returns {Promise<any[]>} */
export async function batch(calls, signal) {
  if (calls.length === 0) return [];
  const message = calls.map(([method, ...params], id) => ({ jsonrpc: "2.0", id, method, params }));
  /** @type {{id: number, result?: any}[]} */
  const replies = await post(message, signal);
  return replies.sort((a, b) => a.id - b.id).map(resultOf);
}
