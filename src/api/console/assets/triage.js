// The latest transactions that touched the scope.

import { json, messageOf } from "./api.js";
import { byId, eachFrame, empty, html } from "./dom.js";
import { count, short, words } from "./format.js";

/** @typedef {{tx_hash: string, block_number: number, category: string, score: number, summary: string | null}} Entry */

const SHOWN = 50;

/** @param {string} name @param {AbortSignal} signal */
export function showTriage(name, signal) {
  /** @type {Entry[]} */
  let entries = [];
  const redraw = eachFrame(() => {
    byId("triage").replaceChildren(
      ...(entries.length ? entries.map(row) : [empty("Nothing has scored 0.5 yet.", "li")]),
    );
  }, signal);
  /** @param {{interest_count: number}} scope */
  const showScope = (scope) =>
    byId("scope").replaceChildren(`${count(scope.interest_count)} addresses in scope`);

  async function refresh() {
    try {
      entries = await json(
        `chain/v1/${name}/events?min_score=0.5&order=desc&limit=${SHOWN}`,
        signal,
      );
      redraw();
      showScope(await json(`chain/v1/${name}/scope?limit=1`, signal));
    } catch (error) {
      if (!signal.aborted) byId("triage").replaceChildren(empty(messageOf(error), "li"));
    }
  }

  /** @param {import("./api.js").LiveEvent} event */
  function take({ type, payload }) {
    if (type === "ChainScopeAdjusted") showScope(payload);
    if (type !== "ChainEvent" && type !== "TriageAlert") return;
    entries = [payload, ...entries.filter((it) => it.tx_hash !== payload.tx_hash)].slice(0, SHOWN);
    redraw();
  }

  byId("scope").replaceChildren();
  return { refresh, take };
}

/** @param {Entry} entry */
const row = ({ tx_hash, block_number, category, score, summary }) =>
  html(
    "li",
    { class: "entry" },
    html("span", { class: `pill ${score > 0.8 ? "bad" : "warm"}` }, score.toFixed(2)),
    html("span", { class: "clip" }, words(category)),
    html("span", { class: "mono quiet" }, `block ${count(block_number)}`),
    html("span", { class: "quiet clip" }, summary?.replaceAll("_", " ")),
    html("span", { class: "mono quiet", title: tx_hash }, short(tx_hash)),
  );
