// Shows a protocol's state. It goes by the shape of the values and by the protocol's schema, so a
// new family needs no code here.

import { tokenAt } from "../client/directory.js";
import { isAddress } from "../evm/filter.js";
import { html, span } from "./dom.js";
import { percent, words } from "./format.js";
import { addressLink, digits, rounded, tokenLink } from "./links.js";
import { facts, quiet, table } from "./parts.js";

/** The readable values with such names are shares of one. */
const SHARES = /_apr$|_apy$|^utilization$|ltv$/;
/** These are amounts of a market's first token. */
const AMOUNTS = /^(supplied|borrowed)$/;

/** @param {unknown} value @returns {value is Record<string, any>} */
const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);

/** Applies the fields that a block changed.
 * @param {Record<string, any>} state @param {Record<string, any>} delta */
export function merge(state, delta) {
  for (const [key, value] of Object.entries(delta)) {
    if (isObject(value) && isObject(state[key])) merge(state[key], value);
    else state[key] = value;
  }
}

/** Lists the addresses that are keys in a value, such as the assets of a lending market.
 * @param {unknown} value @returns {string[]} */
export const keyAddresses = (value) =>
  isObject(value)
    ? [...Object.keys(value).filter(isAddress), ...Object.values(value).flatMap(keyAddresses)]
    : [];

/** Shows a map of records as a table, and any other object as a list.
 * @param {Record<string, any>} object @param {(key: string, value: any) => Child} show */
function structure(object, show) {
  const entries = Object.entries(object).filter(([, value]) => value !== null);
  /** @param {string} key */
  const label = (key) => (isAddress(key) ? tokenLink(tokenAt(key)) : words(key));
  if (entries.length === 0) return quiet("none");
  if (!entries.every(([, value]) => isObject(value))) {
    return facts(entries.map(([key, value]) => [label(key), show(key, value)]));
  }
  const columns = [...new Set(entries.flatMap(([, value]) => Object.keys(value)))];
  return table(
    [isAddress(entries[0][0]) ? "Asset" : "Name", ...columns.map((it) => `${words(it)}:number`)],
    entries.map(([key, value]) => [label(key), ...columns.map((it) => show(it, value[it]))]),
  );
}

/** Shows amounts, each with the token that has the same place in its list.
 * @param {(string | null)[]} values @param {Token[]} tokens */
export const amounts = (values, tokens) =>
  values.map((value, at) => {
    const shown = value === null ? quiet("unknown") : rounded(value);
    return span("amount line", shown, " ", tokens[at] && tokenLink(tokens[at]));
  });

/** Returns a label and a value for each entry of `readable`.
 * @param {Snapshot} snapshot @returns {[string, Child][]} */
export function readableEntries({ readable, tokens }) {
  /** @param {string} key @param {any} value @returns {Child} */
  const show = (key, value) => {
    if (value === null || value === undefined) return quiet("unknown");
    if (Array.isArray(value)) return amounts(value, value.length === tokens.length ? tokens : []);
    if (isObject(value)) return structure(value, show);
    if (!/^-?\d+(\.\d+)?$/.test(value)) return String(value);
    if (SHARES.test(key)) return html("span", { title: value }, percent(value));
    return AMOUNTS.test(key) ? amounts([value], tokens) : rounded(value);
  };
  return Object.entries(readable ?? {}).map(([key, value]) => [words(key), show(key, value)]);
}

/** @param {string} key @param {any} value @returns {Child} */
function exact(key, value) {
  if (value === null || value === undefined) return quiet("unknown");
  if (isObject(value)) return structure(value, exact);
  if (isAddress(String(value))) return addressLink(value);
  const text = /^-?\d+$/.test(value) ? digits(BigInt(value)) : String(value);
  return html("span", { class: "digits", "data-field": key }, text);
}

/** Shows the state as the contract holds it, with every digit.
 * @param {Snapshot} snapshot @param {Schema} schema */
export const rawState = (snapshot, { display_fields }) =>
  facts(display_fields.map(({ id, label }) => [label, exact(id, snapshot[id])]));
