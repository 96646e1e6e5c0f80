// Decides from the node's status what is wrong, for the header and the coverage page.

import { count, counted } from "./format.js";

/** @typedef {{tone: Tone, label: string, detail: string}} Problem */

/** Lists the problems of the node and of one chain, the worst first.
 * @param {Status} status @param {Chain | undefined} chain @returns {Problem[]} */
export function problems(status, chain) {
  const { source, holes = [], upstreams = [], proofs, views } = chain ?? {};
  const unwell = upstreams.filter((it) => it.state !== "active" && it.state !== "standby");
  const [first, last] = holes[0] ?? [];
  const others = holes.length > 1 ? `, and has ${counted(holes.length - 1, "more hole")}` : "";
  const missing = holes[0] && `The chain lacks blocks ${count(first)} to ${count(last)}${others}.`;
  const unproven = proofs?.unproven_blocks ?? 0;
  /** @type {[Tone, string, string | false | null | undefined][]} */
  const all = [
    ["bad", "store failed", status.store_error],
    ["bad", `source ${source?.state}`, source?.error],
    ["bad", "stuck at a gap", chain?.gap],
    ["bad", "archive failing", chain?.archive?.error],
    ["bad", "stream archive failing", status.stream_archive?.error],
    ["bad", "backfill failed", chain?.backfill?.error],
    ["bad", "views failing", views?.error],
    ["warm", counted(holes.length, "hole"), missing],
    [
      "warm",
      `upstream ${unwell[0]?.state}`,
      unwell.map((it) => `The upstream ${it.url} is ${it.state}.`).join(" "),
    ],
    [
      "warm",
      `${count(unproven)} unproven`,
      unproven > 0 && `Not every check held on ${counted(unproven, "stored block")}.`,
    ],
  ];
  return all.flatMap(([tone, label, detail]) => (detail ? [{ tone, label, detail }] : []));
}
