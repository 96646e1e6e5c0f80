// The first page: the top of the chain, its coverage, and what has happened in it lately.

import { protocolAt, recentProtocols } from "../client/directory.js";
import { subscribe } from "../client/events.js";
import { json } from "../client/http.js";
import { chain, chainApi, hasViews, pace } from "../client/status.js";
import { coverageBars, watchCoverage } from "../ui/coverage.js";
import { div, html, throttled, update } from "../ui/dom.js";
import { forks } from "../ui/forks.js";
import { href, kindOf, link, protocolLink } from "../ui/links.js";
import { card, empty, failure, quiet } from "../ui/parts.js";
import { priceOf, verification } from "../ui/protocols.js";
import { triageList } from "../ui/triage.js";
import { vitals } from "../ui/vitals.js";
import { latestBlocks } from "./blocks.js";

const SHOWN = 7;

/** @param {Visit} visit */
export function overviewPage({ signal }) {
  const coverage = div("");
  watchCoverage((unproven) => update(coverage, coverageBars(chain(), unproven)), signal);
  const legend = html(
    "ul",
    { class: "legend" },
    html("li", { class: "final" }, "final"),
    html("li", { class: "accepted" }, "accepted"),
    html("li", { class: "orphan" }, "orphaned"),
  );
  return [
    div("title unseen", html("h1", {}, chain().name)),
    vitals(signal),
    card("Chain", legend, forks(signal)),
    hasViews(chain()) && activity(signal),
    card("Coverage", link(href("coverage"), "Details"), coverage),
    !hasViews(chain()) &&
      card("Latest blocks", link(href("blocks"), "All blocks"), latestBlocks(SHOWN, signal)),
  ];
}

/** @param {Protocol} it */
const protocolRow = (it) =>
  div(
    "entry",
    div("", div("clip", protocolLink(it)), div("clip", quiet(kindOf(it)))),
    div("end", priceOf(it), !it.verified && div("", verification(it))),
  );

/** Keeps the latest protocols and the latest triage up to date from one subscription.
 * @param {AbortSignal} signal */
function activity(signal) {
  /** @type {Protocol[]} */
  let protocols = [];
  /** @type {Triaged[]} */
  let entries = [];
  const [protocolBox, triageBox] = [div("", empty("Loading…")), div("", empty("Loading…"))];
  const draw = () => {
    // Those with a price say the most.
    const ranked = protocols.toSorted((a, b) => Number(!a.price) - Number(!b.price));
    const rows = ranked.slice(0, SHOWN).map(protocolRow);
    update(protocolBox, rows.length ? rows : empty("None has been seen yet."));
    update(triageBox, entries.length ? triageList(entries) : empty("Nothing has scored 0.5 yet."));
  };
  const redraw = throttled(draw, 500, signal);
  /** @param {number} maxAge */
  const readProtocols = async (maxAge) => {
    protocols = await recentProtocols(maxAge);
    redraw();
  };
  const relist = throttled(
    () => readProtocols(0).catch(() => {}),
    Math.max(15_000, 4 * pace()),
    signal,
  );

  const read = async () => {
    const path = chainApi(`events?min_score=0.5&order=desc&limit=${SHOWN}`);
    [entries] = await Promise.all([json(path, signal), readProtocols(pace())]);
    redraw();
  };
  /** @param {LiveEvent} event */
  const take = ({ type, payload }) => {
    if (type === "ChainReorg") {
      entries = entries.filter((it) => it.block_number <= payload.ancestor.number);
    } else if (type === "ChainEvent" || type === "TriageAlert") {
      entries = [payload, ...entries.filter((it) => it.tx_hash !== payload.tx_hash)].slice(
        0,
        SHOWN,
      );
    } else if (type === "ProtocolStateUpdate") {
      const known = protocolAt(payload.address);
      if (!known || payload.removed || known.verified !== payload.verified) return relist();
      const others = protocols.filter((it) => it.address !== known.address).slice(0, 10 * SHOWN);
      protocols = [{ ...known, price: payload.decimal_price, tokens: payload.tokens }, ...others];
    }
    redraw();
  };
  const { name } = chain();
  subscribe([`protocol.${name}.*`, `chain.${name}.triage`], signal, read, take).catch((error) => {
    for (const box of [protocolBox, triageBox]) update(box, failure(error));
  });
  return div(
    "columns",
    card("Protocols", link(href("protocols"), "All protocols"), protocolBox),
    card("Triage", link(href("triage"), "All triage"), triageBox),
  );
}
