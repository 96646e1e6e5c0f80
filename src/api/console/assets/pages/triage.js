// The transactions that touched the scope, newest first, and the scope itself.

import { learn } from "../client/directory.js";
import { json, listPage, queryOf } from "../client/http.js";
import { chainApi } from "../client/status.js";
import { div } from "../ui/dom.js";
import { count, words } from "../ui/format.js";
import { addressLink, href, link } from "../ui/links.js";
import { card, heading, quiet, table, tabs } from "../ui/parts.js";
import { triageTable } from "../ui/triage.js";

const LEVELS = [
  ["0", "All"],
  ["0.5", "From 0.5"],
  ["0.8", "From 0.8"],
];

/** @param {Visit} visit */
export async function triagePage({ query, signal }) {
  const [score, after] = [query.get("score") ?? "0.5", query.get("after")];
  const filter = queryOf({ min_score: score, after, order: "desc", limit: 50 });
  const [{ entries, next }, scope] = await Promise.all([
    listPage(chainApi(`events?${filter}`), signal),
    json(chainApi("scope?limit=10"), signal),
    learn([], signal),
  ]);
  const levels = tabs(
    "Lowest score",
    LEVELS.map(([it, text]) => [text, href("triage", "", { score: it }), it === score]),
  );
  const pager = div(
    "foot",
    after && link(href("triage", "", { score }), "Newest"),
    next && link(href("triage", "", { score, after: next.get("after") }), "Older"),
  );
  /** @type {{address: string, reason: string, score: number}[]} */
  const top = scope.top_entries;
  const rows = top.map((it) => [addressLink(it.address), words(it.reason), it.score.toFixed(2)]);
  const size = `${count(scope.interest_count)} addresses, ${count(scope.active_above_threshold)} active`;
  return [
    heading("", "Triage"),
    card(
      "Transactions",
      levels,
      triageTable(entries, "Nothing has scored that high."),
      Boolean(after || next) && pager,
    ),
    card("Scope", quiet(size), table(["Address:wide", "Reason", "Score:number"], rows)),
  ];
}
