// The figures along the top.

import { byId, html } from "./dom.js";
import { bytes, count, duration } from "./format.js";

const WINDOW_MILLIS = 10_000;

/** @returns {(chain: import("./api.js").Chain) => void} */
export function vitals() {
  /** @type {{at: number, blocks: number, size: number}[]} */
  let samples = [];
  return (chain) => {
    const now = {
      at: Date.now(),
      blocks: chain.source.ingested_blocks,
      size: chain.source.ingested_bytes,
    };
    samples = [
      ...samples.filter((it) => it.at > now.at - WINDOW_MILLIS && it.blocks <= now.blocks),
      now,
    ];
    const seconds = (now.at - samples[0].at) / 1000;
    /** @param {"blocks" | "size"} field */
    const rate = (field) => (now[field] - samples[0][field]) / seconds;
    const { head, finalized, first, views, head_timestamp_ms: time } = chain;
    const tiles = [
      ["Head", head && count(head.number), first && `stored from ${count(first.number)}`],
      [
        "Finalized",
        finalized && count(finalized.number),
        head && finalized && `${count(head.number - finalized.number)} behind the head`,
      ],
      [
        "Ingest",
        seconds > 0 && `${rate("blocks").toFixed(1)} blocks/s`,
        seconds > 0 && `${bytes(rate("size"))}/s`,
      ],
      ["Lag", time !== null && duration((now.at - time) / 1000), "since the head's timestamp"],
      [
        "Views",
        views && (views.lag_blocks ? `${count(views.lag_blocks)} behind` : "In step"),
        "state, scope and triage",
      ],
      ["Reorgs", count(chain.reorgs), "in the life of the store"],
    ];
    byId("vitals").replaceChildren(
      ...tiles.map(([label, value, note]) =>
        html(
          "div",
          {},
          html("dt", {}, label),
          html("dd", { class: "figure" }, value || "–"),
          html("dd", { class: "quiet" }, note),
        ),
      ),
    );
  };
}
