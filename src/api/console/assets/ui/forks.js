// The top of the chain, drawn from its journal: accepted blocks, lost forks and the finality line.

import { json, sleep, untilVisible } from "../client/http.js";
import { chain, isEvm, onStatus, pace } from "../client/status.js";
import { followFrom } from "../client/streams.js";
import { div, fitted, svg, throttled } from "./dom.js";
import { count } from "./format.js";
import { href } from "./links.js";
import { empty } from "./parts.js";

/** @typedef {BlockRef & {parent_hash: string, isOrphan?: boolean}} Block */

const KEPT = 48;
const [SIZE, PITCH, BASELINE, LANE, HEIGHT] = [20, 34, 88, 30, 128];

/** @param {AbortSignal} signal */
export function forks(signal) {
  const { name } = chain();
  /** @type {Map<string, Block>} */
  const blocks = new Map();
  const box = div("forks");
  const drawNow = fitted(box, (width) => draw([...blocks.values()], width), signal);
  const redraw = throttled(drawNow, 100, signal);
  onStatus(redraw, signal);

  /** @param {(Block & {step: string})[]} steps */
  const take = (steps) => {
    for (const step of steps) {
      if (step.step !== "final") blocks.set(step.hash, { ...step, isOrphan: step.step === "undo" });
    }
    const lowest = [...blocks.values()].sort((a, b) => b.number - a.number).slice(2 * KEPT);
    for (const block of lowest) blocks.delete(block.hash);
    redraw();
  };
  const read = async () => {
    const { headers } = await json(`chains/${name}/headers?limit=${KEPT}`, signal);
    blocks.clear();
    take(headers);
    const lowest = headers.at(-1)?.number ?? 0;
    await followFrom(`chains/${name}/accepted/headers`, lowest, "", signal, take);
  };
  (async () => {
    while (!signal.aborted) {
      // The stream is refused at a hole, until that is filled.
      await read().catch(() => sleep(5 * pace(), signal));
      await untilVisible();
    }
  })();
  return box;
}

/** @param {Block[]} all @param {number} width */
function draw(all, width) {
  if (all.length === 0) return empty(chain().head ? "Loading…" : "Waiting for the first block.");
  const finalized = chain().finalized?.number ?? null;
  // There is a column for each height that has a block, since some chains skip numbers.
  const heights = [...new Set(all.map((block) => block.number))].sort((a, b) => b - a);
  heights.length = Math.min(heights.length, Math.floor((width - 44) / PITCH));
  /** @param {number} number */
  const column = (number) => width - 44 - heights.indexOf(number) * PITCH;
  const shown = all
    .filter((block) => heights.includes(block.number))
    .sort((a, b) => a.number - b.number);
  const head = shown.findLast((block) => !block.isOrphan);

  /** @type {Map<string, {x: number, y: number}>} */
  const places = new Map();
  let lastLabel = -Infinity;
  const drawn = shown.map((block) => {
    const [x, parent] = [column(block.number), places.get(block.parent_hash)];
    let y = block.isOrphan ? Math.min(parent?.y ?? BASELINE, BASELINE - LANE) : BASELINE;
    while (y > LANE && [...places.values()].some((other) => other.x === x && other.y === y)) {
      y -= LANE;
    }
    places.set(block.hash, { x, y });

    const isFinal = finalized !== null && block.number <= finalized;
    const kind = block.isOrphan ? "orphan" : isFinal ? "final" : "accepted";
    const [from, to] = [(parent?.x ?? 0) + SIZE / 2, x - SIZE / 2];
    const every = block.number > 9999 ? 4 : 2;
    // A skipped number or a hole can bring two labels too close together.
    const hasRoom = x - lastLabel >= (every - 1) * PITCH;
    const isLabelled = !block.isOrphan && block.number % every === 0 && hasRoom;
    if (isLabelled) lastLabel = x;
    const orphanId = isEvm(chain()) && block.hash.replace(/^(0x)?/, "0x");
    const id = block.isOrphan ? orphanId : String(block.number);
    return svg(
      "a",
      {
        class: block === head ? `${kind} head` : kind,
        href: id && href("block", id),
        tabindex: -1,
      },
      svg("title", {}, `${count(block.number)} ${block.hash}`),
      parent &&
        svg("path", { d: `M${from} ${parent.y}C${to} ${parent.y} ${from} ${y} ${to} ${y}` }),
      svg("rect", { x: to, y: y - SIZE / 2, width: SIZE, height: SIZE, rx: 5 }),
      isLabelled &&
        svg("text", { x, y: BASELINE + 28, "text-anchor": "middle" }, count(block.number)),
    );
  });
  return svg(
    "svg",
    { width, height: HEIGHT, role: "img", "aria-label": "The latest blocks" },
    drawn,
    finalized !== null && finalityLine(finalized, heights, column),
  );
}

/** @param {number} finalized @param {number[]} heights @param {(number: number) => number} column */
function finalityLine(finalized, heights, column) {
  const top = heights.find((number) => number <= finalized);
  const x = top === undefined ? 12 : column(top) + PITCH / 2;
  const label = x < 170 ? { x: x + 6, "text-anchor": "start" } : { x: x - 6, "text-anchor": "end" };
  return svg(
    "g",
    { class: "finality" },
    svg("line", { x1: x, x2: x, y1: 10, y2: BASELINE + 14 }),
    svg("text", { ...label, y: 20 }, `final up to ${count(finalized)}`),
  );
}
