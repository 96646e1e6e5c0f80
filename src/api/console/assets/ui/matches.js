// Runs a scan of history, and shows its matches with its progress and its speed.

import { pace } from "../client/status.js";
import { button, div, fill, html, span } from "./dom.js";
import { count, counted, duration } from "./format.js";
import { failure, meter } from "./parts.js";

const SHOWN = 25;
/** Only this many matches are held. The rest are counted. */
const KEPT = 1000;

/** The scan pauses each time that it has found `pause.matches` or read `pause.blocks`.
 * @template T
 * @param {import("../evm/scan.js").Scan<T>} scan @param {{matches: number, blocks: number}} pause
 * @param {(found: T[], whenEmpty: string) => Promise<Child>} draw @param {AbortSignal} signal */
export function matchList(scan, pause, draw, signal) {
  /** @type {T[]} */
  const found = [];
  let [total, shown, isRunning] = [0, SHOWN, false];
  let stop = new AbortController();
  const [summary, progress] = [html("span", { class: "summary" }), span("")];
  const [list, fault] = [div(""), div("")];
  const toggle = button("", () => (isRunning ? stop.abort() : run()), { class: "small" });
  const more = button("Show more", () => {
    shown += 2 * SHOWN;
    drawList().catch((error) => fill(fault, failure(error)));
  });

  const drawProgress = () => {
    const speed = Math.round((1000 * scan.blocks) / scan.millis);
    const time = scan.millis < 1000 ? `${Math.ceil(scan.millis)} ms` : duration(scan.millis / 1000);
    const blocks = `${scan.isDone ? "" : `${count(scan.blocks)} of `}${counted(scan.total, "block")}`;
    const matches = `${count(total)} ${total === 1 ? "match" : "matches"} in ${blocks}`;
    summary.textContent = scan.blocks ? `${matches} · ${time} · ${count(speed)} blocks/s` : matches;
    fill(progress, !scan.isDone && meter(scan.blocks / scan.total, "Blocks scanned"));
    Object.assign(toggle, {
      textContent: isRunning ? "Stop" : "Scan further",
      hidden: scan.isDone,
    });
  };
  const drawList = async () => {
    const whenEmpty = scan.isDone ? "Nothing matches." : "Nothing has matched so far.";
    const drawn = await draw(found.slice(0, shown), whenEmpty);
    const isCut = shown >= KEPT && total > KEPT;
    const foot = isCut
      ? `Only the newest ${count(KEPT)} are listed.`
      : found.length > shown && more;
    fill(list, drawn, foot && div("foot", foot));
  };

  const run = async () => {
    [isRunning, stop] = [true, new AbortController()];
    const until = AbortSignal.any([signal, stop.signal]);
    const [matches, blocks] = [total + pause.matches, scan.blocks + pause.blocks];
    let [drawn, drawnAt] = [found.length, 0];
    fill(fault);
    try {
      while (!scan.isDone && total < matches && scan.blocks < blocks) {
        drawProgress();
        const some = await scan.step(until);
        total += some.length;
        found.push(...some.slice(0, KEPT - found.length));
        // Drawing may cost a request for names, so it keeps to the pace.
        if (drawn < Math.min(found.length, shown + 1) && Date.now() - drawnAt > pace()) {
          [drawn, drawnAt] = [found.length, Date.now()];
          await drawList();
        }
      }
    } catch (error) {
      if (!until.aborted) fill(fault, failure(error));
    }
    if (!signal.aborted) await drawList().catch((error) => fill(fault, failure(error)));
    isRunning = false;
    drawProgress();
  };
  run();
  return div("", div("progress", summary, progress, toggle), fault, list);
}
