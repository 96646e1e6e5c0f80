// The figures along the top of the overview.

import { chain, hasViews, onStatus, pace } from "../client/status.js";
import { div, update } from "./dom.js";
import { bytes, count, duration } from "./format.js";
import { blockLink } from "./links.js";
import { tiles } from "./parts.js";

/** @param {AbortSignal} signal */
export function vitals(signal) {
  const box = div("");
  /** @type {{at: number, blocks: number, size: number}[]} */
  let samples = [];
  const draw = () => {
    const { head, finalized, first, views, source, reorgs, head_timestamp_ms: time } = chain();
    const now = { at: Date.now(), blocks: source.ingested_blocks, size: source.ingested_bytes };
    const oldest = now.at - Math.max(30_000, 4 * pace());
    samples = [...samples.filter((it) => it.at > oldest && it.blocks <= now.blocks), now];
    const seconds = (now.at - samples[0].at) / 1000;
    /** @param {"blocks" | "size"} field */
    const rate = (field) => (now[field] - samples[0][field]) / seconds;
    const isFed = source.state === "running" || chain().backfill?.state === "running";
    const isMeasured = isFed && seconds > 0.5;
    const shown = tiles([
      ["Head", head && blockLink(head.number), first && `stored from ${count(first.number)}`],
      [
        "Finalized",
        finalized && blockLink(finalized.number),
        head && finalized ? `${count(head.number - finalized.number)} behind the head` : "none yet",
      ],
      [
        "Ingest",
        isMeasured ? `${rate("blocks").toFixed(1)} blocks/s` : !isFed && "Idle",
        isMeasured ? `${bytes(rate("size"))}/s` : !isFed && "no source is running",
      ],
      ["Age", time !== null && duration((now.at - time) / 1000), "of the head"],
      hasViews(chain()) && [
        "Views",
        views?.lag_blocks ? `${count(views.lag_blocks)} behind` : "In step",
        "state, scope and triage",
      ],
      ["Reorgs", count(reorgs), "in the life of the store"],
    ]);
    update(box, shown);
  };
  onStatus(draw, signal);
  return box;
}
