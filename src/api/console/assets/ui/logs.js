// Shows logs and the arguments of calls, decoded where their signatures are known.

import { learn, protocolAt, tokenAt } from "../client/directory.js";
import { decode } from "../evm/signatures.js";
import { div, html, span } from "./dom.js";
import { bytes, count, short } from "./format.js";
import { addressLink, amount, blockLink, digits, protocolLink, transactionLink } from "./links.js";
import { facts, folded, quiet, table } from "./parts.js";

/** @typedef {import("../evm/abi.js").Argument} Argument */
/** @typedef {import("../evm/abi.js").Signature} Signature */

/** Returns what names the pool or market that some arguments are about: its id or its contract.
 * @param {string} contract @param {Argument[]} args */
export const marketKey = (contract, [first]) =>
  first?.name === "id" && first.type === "bytes32" ? String(first.value) : contract;

/** Finds the token that an amount is in.
 * @param {string} unit @param {string} contract @param {Argument[]} args */
function tokenOf(unit, contract, args) {
  const own = tokenAt(contract);
  if (unit === "self") return own;
  if (unit === "fungible") return own.decimals === null ? undefined : own;
  const named = args.find((it) => it.name === unit && it.type === "address");
  if (named) return tokenAt(String(named.value));
  const protocol = protocolAt(marketKey(contract, args));
  // Any contract can name a market's id in its log.
  const isOwn = protocol?.contract.toLowerCase() === contract.toLowerCase();
  return isOwn ? protocol?.tokens[Number(unit)] : undefined;
}

/** Shows bytes, folded away if there are many.
 * @param {string} data */
export function hex(data) {
  const whole = () => span("mono", data);
  if (data.length <= 258) return whole();
  return folded([span("mono", short(data)), quiet(` ${bytes(data.length / 2 - 1)}`)], whole);
}

/** @param {Argument} argument @param {string} contract @param {Argument[]} args @returns {Child} */
function shown({ type, unit, value }, contract, args) {
  if (Array.isArray(value)) return div("nested", inline(value, contract));
  if (typeof value === "boolean") return String(value);
  if (typeof value === "bigint") {
    const token = unit && tokenOf(unit, contract, args);
    return token ? amount(value, token) : digits(value);
  }
  if (type === "address") return addressLink(value);
  if (type === "string") return html("bdi", {}, value);
  const market = type === "bytes32" && protocolAt(value);
  return market && market.contract.toLowerCase() === contract ? protocolLink(market) : hex(value);
}

/** Shows arguments in a line.
 * @param {Argument[]} args @param {string} contract */
export const inline = (args, contract) =>
  args.map((it) => span("argument", it.name && quiet(`${it.name} `), shown(it, contract, args)));

/** Shows arguments one below the other.
 * @param {Argument[]} args @param {string} contract */
export const argumentList = (args, contract) =>
  facts(args.map((it, at) => [it.name || `#${at}`, shown(it, contract, args)]));

/** Learns the names of the contracts and tokens in some logs.
 * @param {Log[]} logs @param {AbortSignal} signal @param {(string | null)[]} others */
export function learnOf(logs, signal, others = []) {
  const named = logs.flatMap((log) => {
    const args = decode(log)?.args ?? [];
    const tokens = args.filter(({ name, type }) => {
      return type === "address" && args.some((it) => it.unit === name);
    });
    return [log.address, ...tokens.map((it) => String(it.value))];
  });
  return learn([...others, ...named], signal);
}

/** @param {Log} log */
const raw = (log) =>
  facts([
    ...log.topics.map((topic, at) => /** @type {[string, Child]} */ ([`topic ${at}`, hex(topic)])),
    ["data", hex(log.data)],
  ]);

/** Shows one log of a transaction in full.
 * @param {Log} log */
export function logDetail(log) {
  const decoded = decode(log);
  const name = html(
    "strong",
    { title: decoded?.event.text },
    decoded?.event.name ?? "Unknown event",
  );
  return html(
    "article",
    { class: "log" },
    div("row", span("index", count(Number(log.logIndex))), name, addressLink(log.address)),
    decoded ? [argumentList(decoded.args, log.address), folded("Raw", () => raw(log))] : raw(log),
  );
}

/** @param {Log[]} logs @param {string} whenEmpty @param {Signature[]} signatures */
export function logTable(logs, whenEmpty, signatures = []) {
  const rows = logs.map((log) => {
    const decoded = decode(log, signatures);
    const name = decoded?.event.name ?? signatures.find((it) => it.hash === log.topics[0])?.name;
    const size = `${log.topics.length} topics, ${bytes(log.data.length / 2 - 1)} of data`;
    return [
      blockLink(log.blockNumber),
      transactionLink(log.transactionHash),
      addressLink(log.address),
      name ? html("strong", {}, name) : span("mono quiet", short(log.topics[0] ?? "anonymous")),
      decoded ? div("arguments", inline(decoded.args, log.address)) : quiet(size),
    ];
  });
  return table(["Block", "Transaction", "Contract", "Event", "Arguments:wide"], rows, whenEmpty);
}
