// Which checks hold on the chain, and how its JSON-RPC upstreams are doing.

import { byId, html } from "./dom.js";
import { count } from "./format.js";

/** @typedef {import("./api.js").Upstream} Upstream */

const CHECKS = [
  "header-hash",
  "transactions-root",
  "receipts-root",
  "withdrawals-root",
  "uncles-hash",
];
/** @type {Record<string, string>} */
const TONES = { active: "good", lagging: "warm", suspended: "warm", down: "bad" };

/** @param {import("./api.js").Chain} chain */
export function showProofs({ proofs, upstreams }) {
  byId("proofs-card").style.display = proofs || upstreams.length ? "" : "none";
  const unproven = proofs?.unproven_blocks ?? 0;
  const check = (/** @type {string} */ name) =>
    proofs?.checks.includes(name)
      ? html("span", { class: "pill good" }, `${name} holds`)
      : html("span", { class: "pill" }, `${name} has not held`);
  byId("proofs").replaceChildren(
    ...CHECKS.map(check),
    html("span", { class: unproven ? "pill warm" : "pill" }, `${count(unproven)} unproven`),
  );
  byId("upstreams").replaceChildren(...upstreams.map(row));
}

/** @param {Upstream} upstream */
function row({ url, state, error, head, rate_limit, calls, failed_proofs }) {
  const facts = [
    head !== null && `head ${count(head)}`,
    rate_limit !== null && `at most ${rate_limit} calls/s`,
    failed_proofs > 0 && `${count(failed_proofs)} failed proofs`,
    ...Object.entries(calls).map(([method, times]) => `${count(times)} ${method}`),
  ];
  return html(
    "li",
    {},
    html("span", { class: `pill ${TONES[state] ?? ""}` }, state),
    html("span", { class: "mono" }, url),
    html("span", { class: "quiet" }, facts.filter(Boolean).join(" · ")),
    error && html("span", {}, error),
  );
}
