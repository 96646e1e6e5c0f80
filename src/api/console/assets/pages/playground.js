// Tries a filter of logs on history and on new blocks, and writes it as code.

import { Refusal } from "../client/http.js";
import { call } from "../client/rpc.js";
import { chain, pace } from "../client/status.js";
import { followFrom } from "../client/streams.js";
import { blockNumberOf, readFilter, streamQuery } from "../evm/filter.js";
import { logsOf, Scan } from "../evm/scan.js";
import { filterSnippets } from "../snippets/filter.js";
import { snippetCard } from "../ui/code.js";
import { blocksIn, servedSpans, without } from "../ui/coverage.js";
import { button, div, fill, span, throttled, update } from "../ui/dom.js";
import { filterForm } from "../ui/filter-form.js";
import { count, counted } from "../ui/format.js";
import { learnOf, logTable } from "../ui/logs.js";
import { matchList } from "../ui/matches.js";
import { card, empty, failure, heading, note, pill, quiet } from "../ui/parts.js";

/** @typedef {Awaited<ReturnType<typeof readFilter>>} Choice */

const PAUSE = { matches: 20_000, blocks: Infinity };
const LIVE_SHOWN = 10;
/** A snippet that reads history asks for this many blocks, unless a first block was chosen. */
const SNIPPET_BLOCKS = 100;

/** @param {Visit} visit */
export async function playgroundPage({ query, signal }) {
  const intro = quiet("Try a filter of logs on stored and new blocks, and take it away as code.");
  const hint = "Choose contracts and events, or leave all empty to match every log. Then run it.";
  const { code, results } = query.size
    ? await run(query, signal).catch((error) => ({ code: null, results: failure(error) }))
    : { code: null, results: null };
  const beside = code ?? card("Code", null, empty(hint));
  return [
    heading("", "Playground", intro),
    div("columns playground", filterForm(query), beside),
    results,
  ];
}

/** @param {URLSearchParams} query @param {string} name */
function bound(query, name) {
  const text = query.get(name) ?? "";
  const number = blockNumberOf(text);
  if (text && number === null) throw new Refusal(`${text} is not a block number.`);
  return number;
}

/** @param {URLSearchParams} query @param {AbortSignal} signal */
async function run(query, signal) {
  const [from, to] = [bound(query, "from"), bound(query, "to")];
  if (from !== null && to !== null && from > to) {
    throw new Refusal("The first block is above the last one.");
  }
  const choice = await readFilter(query, signal);
  // The status may be some seconds old, and live matches must begin where history ends.
  const head = chain().head && Number(await call("eth_blockNumber", [], signal));
  const now = { ...chain(), head: head === null ? null : { number: head, hash: "" } };
  /** @type {Span} */
  const asked = [from ?? now.first?.number ?? 0, Math.min(to ?? Infinity, head ?? -1)];
  const absent = without([asked], servedSpans(now)).filter(([first, last]) => first <= last);
  const spans = asked[0] <= asked[1] ? without([asked], absent) : [];

  /** @param {Log[]} logs @param {string} whenEmpty */
  const draw = (logs, whenEmpty) =>
    learnOf(logs, signal).then(() => logTable(logs, whenEmpty, choice.signatures));
  const matches = matchList(new Scan(spans, logsOf([choice.filter])), PAUSE, draw, signal);
  const gaps = `The range has ${counted(blocksIn(absent), "block")} that the node lacks.`;
  const [lowest, last] = spans.at(-1) ?? [asked[0], asked[0]];
  const first = from === null ? Math.max(lowest, last - SNIPPET_BLOCKS + 1) : lowest;
  const results = [
    to === null && live(choice, from ?? 0, Math.max(from ?? 0, (head ?? -1) + 1), signal),
    card("History", quiet("newest first"), absent.length > 0 && note("warm", gaps), matches),
  ];
  const isPartial = first > (spans[0]?.[0] ?? first);
  const reason = from === null ? "Choose a first block for more." : "A hole lies below that.";
  const code = snippetCard("Code", filterSnippets(choice.filter, [first, last]));
  if (isPartial) code.append(note("warm", `This code starts at block ${count(first)}. ${reason}`));
  return { results, code };
}

/** Shows the matches in new blocks, and takes back those of orphans.
 * A reorg may replace blocks below `from`, and those count as new down to the filter's `lowest`.
 * @param {Choice} choice @param {number} lowest @param {number} from @param {AbortSignal} signal */
function live({ filter, signatures }, lowest, from, signal) {
  /** Newest first. @type {Log[]} */
  let logs = [];
  let [total, reorged, isPaused] = [0, 0, false];
  const [list, state] = [div("", empty("Connecting…")), span("row")];
  const isFed = chain().source.state === "running";
  const whenEmpty = isFed
    ? "Waiting for a match."
    : "No source is running, so no new block is due.";
  const draw = () => {
    const undone = reorged > 0 && pill("warm", `${counted(reorged, "block")} undone`);
    update(state, undone, quiet(`${count(total)} seen`));
    if (!isPaused) update(list, logTable(logs.slice(0, LIVE_SHOWN), whenEmpty, signatures));
  };
  const redraw = throttled(draw, 250, signal);
  const name = () => learnOf(logs.slice(0, LIVE_SHOWN), signal).then(redraw, () => {});
  const learnSoon = throttled(name, pace(), signal);
  const pause = button("Pause", () => {
    isPaused = !isPaused;
    pause.textContent = isPaused ? "Resume" : "Pause";
    draw();
  });
  pause.className = "small";

  /** @param {(Log & {step?: string})[]} messages */
  const take = (messages) => {
    for (const message of messages) {
      if (message.step === "undo") {
        reorged++;
        logs = logs.filter((log) => log.blockHash !== message.blockHash);
      } else if (Number(message.blockNumber) >= (reorged > 0 ? lowest : from)) {
        total++;
        logs = [message, ...logs.slice(0, 10 * LIVE_SHOWN)];
      }
    }
    redraw();
    if (logs.length) learnSoon();
  };
  const path = `chains/${chain().name}/accepted/logs`;
  followFrom(path, from, streamQuery(filter), signal, take).catch((error) => {
    isPaused = true;
    fill(list, failure(error));
  });
  return card("Live", [state, pause], list);
}
