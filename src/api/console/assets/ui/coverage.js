// Works out which blocks a chain has, and draws them as bars.

import { json } from "../client/http.js";
import { chain, hasViews, isEvm, onStatus, pace } from "../client/status.js";
import { div, span, svg, throttled } from "./dom.js";
import { count, counted } from "./format.js";

/** @typedef {{ranges: Span[], next: number | null}} Unproven */
/** @typedef {{name: string, meaning: string, spans: Span[]}} Layer */

/** @param {Span[]} spans */
export const blocksIn = (spans) => spans.reduce((sum, [first, last]) => sum + last - first + 1, 0);

/** @param {Span[]} spans @param {Span[]} cuts */
export const without = (spans, cuts) =>
  cuts.reduce(
    (rest, [from, to]) =>
      rest
        .flatMap(
          ([first, last]) =>
            /** @type {Span[]} */ ([
              [first, Math.min(last, from - 1)],
              [Math.max(first, to + 1), last],
            ]),
        )
        .filter(([first, last]) => first <= last),
    spans,
  );

/** Returns the blocks that the node can serve, from its disk or its archive, in ascending order.
 * @param {Chain} it */
export const servedSpans = ({ first, head, holes }) =>
  first && head ? without([[first.number, head.number]], holes) : [];

/** @param {Chain} it @param {Unproven} unproven @returns {Layer[]} */
export function layers(it, unproven) {
  const { archive, views, holes, proofs } = it;
  const stored = without(servedSpans(it), archive?.evicted ?? []);
  /** @type {Span[]} */
  const viewed = views?.position ? [[views.start ?? 0, views.position.number]] : [];
  /** @type {[unknown, string, string, Span[]][]} */
  const all = [
    [true, "stored", "On this node's disk", stored],
    [archive, "archived", "In the archive", archive?.published ?? []],
    [true, "missing", "Holes between stored blocks", holes],
    [proofs, "unproven", "Stored although a check did not hold", unproven.ranges.toReversed()],
    [hasViews(it), "views", "Read for protocols, scope and triage", viewed],
  ];
  return all.flatMap(([isShown, name, meaning, spans]) =>
    isShown ? [{ name, meaning, spans }] : [],
  );
}

/** Calls `draw` after each poll. The unproven ranges are read again when their count changes.
 * @param {(unproven: Unproven) => void} draw @param {AbortSignal} signal */
export function watchCoverage(draw, signal) {
  /** @type {Unproven} */
  let unproven = { ranges: [], next: null };
  let known = 0;
  const read = async () => {
    const wanted = chain().proofs?.unproven_blocks ?? 0;
    const found = await json(`chains/${chain().name}/unproven`, signal).catch(() => null);
    if (!found) return;
    [unproven, known] = [found, wanted];
    draw(unproven);
  };
  const reread = throttled(read, 4 * pace(), signal);
  onStatus(() => {
    if ((chain().proofs?.unproven_blocks ?? 0) !== known) reread();
    draw(unproven);
  }, signal);
}

/** @param {Chain} it @param {Unproven} unproven */
export function coverageBars(it, unproven) {
  const all = layers(it, unproven);
  const spans = all.flatMap((layer) => layer.spans);
  if (spans.length === 0) return div("empty", "The chain has no blocks yet.");
  const low = spans.reduce((least, [first]) => Math.min(least, first), Infinity);
  const high = spans.reduce((most, [, last]) => Math.max(most, last), 0);
  /** @param {number} blocks */
  const share = (blocks) => `${((100 * blocks) / (high - low + 1)).toFixed(2)}%`;
  // Other kinds of chain skip numbers, so a range does not say how many blocks it has.
  const noun = isEvm(it) ? "block" : "number";
  const rows = all.map(({ name, meaning, spans }) => {
    const parts = spans.map(([first, last]) =>
      svg(
        "rect",
        { x: share(first - low), width: share(last - first + 1), height: "100%" },
        svg("title", {}, `${count(first)} to ${count(last)}`),
      ),
    );
    const blocks = name === "unproven" ? (it.proofs?.unproven_blocks ?? 0) : blocksIn(spans);
    return [
      span("name", name),
      svg("svg", { class: `track ${name}`, role: "img", "aria-label": meaning }, parts),
      span(blocks ? "total" : "total quiet", blocks ? counted(blocks, noun) : "none"),
    ];
  });
  return div("coverage", rows, div("scale quiet", span("", count(low)), span("", count(high))));
}
