// Turns what a visitor typed into a filter of logs, and a filter into each protocol's form of it.

import { findProtocol, findTokens } from "../client/directory.js";
import { Refusal } from "../client/http.js";
import { parseSignature } from "./abi.js";

/** Each contract that is given by a symbol or a name costs a request. */
const MAX_NAMES = 20;

export const TOPICS = ["topic1", "topic2", "topic3"];

/** @param {string} text */
export const isAddress = (text) => /^0x[\da-f]{40}$/i.test(text);

/** @param {string} text */
export const isHash = (text) => /^0x[\da-f]{64}$/i.test(text);

/** Pads an address or a number to a topic.
 * @param {string} text */
export const topicOf = (text) => `0x${BigInt(text).toString(16).padStart(64, "0")}`;

/** @param {string | null} text */
const listed = (text) => text?.split(/[\s,]+/).filter(Boolean) ?? [];

/** Parses a block number, which may have separators. It gives `null` for anything else.
 * @param {string} text */
export function blockNumberOf(text) {
  const isNumber = /^(#?\d[\d_]*|#?\d{1,3}(,\d{3})+|0x[\da-f]{1,13})$/i.test(text);
  const number = Number(text.replace(/[#,_]/g, ""));
  return isNumber && Number.isSafeInteger(number) ? number : null;
}

/** Finds the contract that an address, a listed token's symbol or a protocol's name means.
 * @param {string} text @param {AbortSignal} signal */
async function contractOf(text, signal) {
  if (isAddress(text)) return text;
  if (/^0x/i.test(text)) throw new Refusal(`${text} is not an address, which has 40 hex digits.`);
  const protocol = text.includes("_") && (await findProtocol(text, signal));
  if (protocol) return protocol.contract;
  const tokens = await findTokens(text, signal);
  const exact = tokens.filter((it) => it.symbol?.toLowerCase() === text.toLowerCase());
  if (exact.length > 1) throw new Refusal(`Several listed tokens are ${text}. Give an address.`);
  if (exact.length === 0) throw new Refusal(`No listed token and no protocol is named ${text}.`);
  if (BigInt(exact[0].address) === 0n) {
    throw new Refusal(`${text} is the chain's own coin, which has no contract and emits no logs.`);
  }
  return exact[0].address;
}

/** Reads the playground's query. It also returns the signatures in it, to decode matches with.
 * @param {URLSearchParams} query @param {AbortSignal} signal */
export async function readFilter(query, signal) {
  const events = query.getAll("event").filter((it) => it.trim());
  const signatures = events.map((text) => {
    const signature = parseSignature(text);
    if (signature || isHash(text.trim())) return signature;
    throw new Refusal(
      `${text} is neither a signature, such as Sync(uint112,uint112), nor a topic.`,
    );
  });
  const first = events.map((text, at) => signatures[at]?.hash ?? text.trim().toLowerCase());
  const others = TOPICS.map((name) =>
    listed(query.get(name)).map((text) => {
      if (/^(0x[\da-f]{1,64}|\d{1,77})$/i.test(text)) return topicOf(text);
      throw new Refusal(`${text} is not an address, a number or 32 bytes in hex.`);
    }),
  );
  const topics = [first, ...others].map((values) => [...new Set(values)]);
  // A position that is in a filter needs a topic there, even if any will do.
  while (topics.at(-1)?.length === 0) topics.pop();
  const contracts = listed(query.get("address"));
  if (contracts.filter((it) => !isAddress(it)).length > MAX_NAMES) {
    throw new Refusal(`Give at most ${MAX_NAMES} contracts by name, and the others by address.`);
  }
  const found = await Promise.all(contracts.map((it) => contractOf(it, signal)));
  /** @type {LogFilter} */
  const filter = { addresses: [...new Set(found.map((it) => it.toLowerCase()))], topics };
  return { filter, signatures: signatures.filter((it) => it !== null) };
}

/** Returns the filter as `eth_getLogs` takes it.
 * @param {LogFilter} filter */
export const rpcFilter = ({ addresses, topics }) => ({
  ...(addresses.length > 0 && { address: addresses }),
  ...(topics.length > 0 && { topics: topics.map((it) => (it.length ? it : null)) }),
});

/** Returns the filter's lists by the names that log streams and `blocklog tail` give them.
 * @param {LogFilter} filter */
export const namedLists = ({ addresses, topics }) =>
  [addresses, ...topics]
    .map((values, at) => ({ name: at ? `topic${at - 1}` : "address", values }))
    .filter(({ values }) => values.length > 0);

/** Returns the filter as the query of a log stream.
 * @param {LogFilter} filter */
export const streamQuery = (filter) =>
  namedLists(filter)
    .map(({ name, values }) => `${name}=${values}`)
    .join("&");
