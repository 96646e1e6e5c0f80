// Remembers tokens and protocols, so that addresses get their names at the cost of few requests.

import { json, orNull } from "./http.js";
import { chainApi, findChain, hasViews, session } from "./status.js";

const TOKENS_AT_ONCE = 100;
const FRESH_MILLIS = 60_000;
const MAX_REMEMBERED = 50_000;

/** @typedef {{tokens: Map<string, Token>, protocols: Map<string, Protocol | null>,
 *   recent?: Promise<Protocol[]>, hasAllListed?: boolean, readAt: number}} Directory */

/** @type {Map<string, Directory>} */
const directories = new Map();

function directory() {
  let found = directories.get(session.chainName);
  if (!found || found.tokens.size + found.protocols.size > MAX_REMEMBERED) {
    found = { tokens: new Map(), protocols: new Map(), readAt: 0 };
    directories.set(session.chainName, found);
  }
  return found;
}

/** @param {string} address @returns {Token} */
export const tokenAt = (address) =>
  directory().tokens.get(address.toLowerCase()) ?? {
    address,
    symbol: null,
    decimals: null,
    listed: false,
  };

/** @param {string} key An address or a market id. */
export const protocolAt = (key) => directory().protocols.get(key.toLowerCase()) ?? null;

/** @param {Protocol} protocol */
export function remember(protocol, { tokens, protocols } = directory()) {
  protocols.set(protocol.address.toLowerCase(), protocol);
  if (protocol.market_id) protocols.set(protocol.market_id.toLowerCase(), protocol);
  for (const token of protocol.tokens) tokens.set(token.address.toLowerCase(), token);
}

/** Returns the thousand protocols that changed last.
 * @param {number} maxAge How old the list may be, in milliseconds. */
export function recentProtocols(maxAge = FRESH_MILLIS) {
  const own = directory();
  if (!hasViews(findChain())) return Promise.resolve([]);
  if (!own.recent || Date.now() - own.readAt >= maxAge) {
    own.readAt = Date.now();
    own.recent = json(chainApi("protocols")).then((/** @type {Protocol[]} */ all) => {
      for (const protocol of all) remember(protocol, own);
      return all;
    });
    own.recent.catch(() => (own.readAt = 0));
  }
  return own.recent;
}

/** Looks up a protocol by anything that names it.
 * @param {string} key @param {AbortSignal} signal @returns {Promise<Snapshot | null>} */
export async function findProtocol(key, signal) {
  if (!hasViews(findChain())) return null;
  const found = await json(chainApi(`protocol/${encodeURIComponent(key)}`), signal).catch(orNull);
  if (found) remember(found);
  else directory().protocols.set(key.toLowerCase(), null);
  return found;
}

/** Looks up a few of these protocols, of those that were never asked for. Failure is not an error.
 * @param {string[]} keys @param {AbortSignal} signal */
export async function learnProtocols(keys, signal) {
  const unknown = [...new Set(keys)].filter((key) => !directory().protocols.has(key.toLowerCase()));
  await Promise.allSettled(unknown.slice(0, 3).map((key) => findProtocol(key, signal)));
}

/** Learns what the node knows of these addresses. A page can do without, so this never fails.
 * @param {(string | null | undefined)[]} addresses @param {AbortSignal} signal */
export async function learn(addresses, signal) {
  if (!hasViews(findChain())) return;
  await recentProtocols(10 * FRESH_MILLIS).catch(() => {});
  signal.throwIfAborted();
  const { tokens, protocols } = directory();
  const unknown = [...new Set(addresses.flatMap((it) => it?.toLowerCase() ?? []))].filter(
    (it) => !tokens.has(it) && !protocols.get(it),
  );
  for (let at = 0; at < unknown.length; at += TOKENS_AT_ONCE) {
    const path = chainApi(`tokens?address=${unknown.slice(at, at + TOKENS_AT_ONCE)}`);
    for (const token of await json(path, signal).catch(() => [])) {
      tokens.set(token.address.toLowerCase(), token);
    }
  }
}

/** As `learn`, for addresses that only need a name. Only listed tokens have one, and if those fit
 * into one answer, no further address has to be asked for.
 * @param {(string | null | undefined)[]} addresses @param {AbortSignal} signal */
export async function learnNames(addresses, signal) {
  const own = directory();
  own.hasAllListed ??= await findTokens("", signal).then(
    (all) => all.length < TOKENS_AT_ONCE,
    () => undefined,
  );
  await learn(own.hasAllListed ? [] : addresses, signal);
}

/** Returns the listed tokens whose symbols start with this text, exact matches first.
 * @param {string} text @param {AbortSignal} signal @returns {Promise<Token[]>} */
export async function findTokens(text, signal) {
  if (!hasViews(findChain())) return [];
  const { tokens } = directory();
  const found = await json(chainApi(`tokens?symbol=${encodeURIComponent(text)}`), signal);
  for (const token of found) tokens.set(token.address.toLowerCase(), token);
  return found;
}
