// What the node holds of a chain and how it is fed: ranges, proofs, upstreams and background jobs.

import { chain, hasViews, session } from "../client/status.js";
import { coverageBars, layers, watchCoverage } from "../ui/coverage.js";
import { div, html, span, update } from "../ui/dom.js";
import { bytes, count, counted, duration, percent, words } from "../ui/format.js";
import { problems } from "../ui/health.js";
import { blockLink } from "../ui/links.js";
import { card, empty, facts, heading, meter, note, pill, quiet, table } from "../ui/parts.js";

const CHECKS = [
  "header-hash",
  "transactions-root",
  "receipts-root",
  "withdrawals-root",
  "uncles-hash",
];
const RANGES_LISTED = 20;
/** @type {Record<string, Tone>} */
const TONES = {
  active: "good",
  running: "good",
  lagging: "warm",
  suspended: "warm",
  restarting: "warm",
  down: "bad",
  failed: "bad",
};

/** @param {string} state */
const statePill = (state) => pill(TONES[state] ?? "", state);

/** @param {Visit} visit */
export function coveragePage({ signal }) {
  const box = div("stack");
  watchCoverage((unproven) => {
    const [status, it] = [/** @type {Status} */ (session.status), chain()];
    update(
      box,
      problems(status, it).map(({ tone, detail }) => note(tone, detail)),
      card("Blocks", null, coverageBars(it, unproven), ranges(it, unproven)),
      div("columns", card("Source", null, source(status, it)), card("Proofs", null, proofs(it))),
      it.upstreams.length > 0 && card("Upstreams", null, upstreams(it.upstreams)),
      card("Background jobs", null, jobs(status, it)),
    );
  }, signal);
  return [heading("", "Coverage"), box];
}

/** @param {Chain} it @param {import("../ui/coverage.js").Unproven} unproven */
function ranges(it, unproven) {
  const rows = layers(it, unproven).map(({ name, meaning, spans }) => {
    /** @param {number} number */
    const end = (number) => (name === "missing" ? count(number) : blockLink(number));
    const listed = spans
      .slice(-RANGES_LISTED)
      .map(([first, last]) =>
        span(`range ${name}`, end(first), last > first && [" to ", end(last)]),
      );
    const isCut = spans.length > RANGES_LISTED || (name === "unproven" && unproven.next !== null);
    const cells = listed.length ? [isCut && quiet("earlier ones, then"), listed] : quiet("none");
    return [words(name), quiet(meaning), div("arguments", cells)];
  });
  return table(["Layer", "Meaning", "Ranges:wide"], rows);
}

/** @param {Status} status @param {Chain} it */
function source({ stream_archive: streams }, { source, waiting_blocks, archive }) {
  const stored = `${counted(source.ingested_blocks, "block")}, ${bytes(source.ingested_bytes)}`;
  const lag =
    streams && `${bytes(streams.lag_bytes)} and ${duration(streams.lag_ms / 1000)} behind`;
  return facts([
    ["State", source.state === "none" ? "No source feeds this chain." : statePill(source.state)],
    ["Since start-up", stored],
    ["Restarts", source.restarts > 0 && count(source.restarts)],
    ["Waiting", waiting_blocks > 0 && `${counted(waiting_blocks, "block")} with no stored parent`],
    ["Archive", archive ? span("mono", archive.url) : quiet("none")],
    ["Stream archive", streams && [span("mono", streams.url), quiet(`${streams.mode}, ${lag}`)]],
  ]);
}

/** @param {Chain} it */
function proofs({ proofs }) {
  if (!proofs) return empty("This chain's blocks were not checked as they came in.");
  const checks = [...new Set([...CHECKS, ...proofs.checks])].map((name) =>
    proofs.checks.includes(name) ? pill("good", `${name} holds`) : pill("", `${name} has not held`),
  );
  const { unproven_blocks: blocks } = proofs;
  return div("row padded", checks, pill(blocks ? "warm" : "", `${count(blocks)} unproven`));
}

/** @param {Upstream[]} all */
const upstreams = (all) =>
  table(
    ["Upstream:wide", "State", "Head:number", "Failures", "Calls:wide"],
    all.map((it) => [
      [span("mono", it.url), it.error && html("div", { class: "bad" }, it.error)],
      [statePill(it.state), it.rate_limit !== null && quiet(` at most ${it.rate_limit} calls/s`)],
      it.head === null ? quiet("unknown") : count(it.head),
      [div("", counted(it.failed_calls, "call")), div("", counted(it.failed_proofs, "proof"))],
      div(
        "arguments",
        Object.entries(it.calls).map(([method, times]) => quiet(`${count(times)} ${method}`)),
      ),
    ]),
  );

/** @param {Status} status @param {Chain} it */
function jobs(status, it) {
  const { name, backfill, views } = it;
  /** @param {string} job @param {string} state @param {number | null} share
   * @param {Child} rest */
  const row = (job, state, share, rest) => [
    words(job),
    statePill(state),
    share !== null && [meter(share, job), " ", percent(share.toFixed(2))],
    rest,
  ];
  /** @param {number | null} seconds */
  const left = (seconds) => seconds !== null && duration(seconds);
  const rows = status.jobs
    .filter((job) => job.chain === name)
    .map((job) =>
      row(job.job, "running", job.done_blocks / job.total_blocks, left(job.seconds_left)),
    );
  if (backfill) {
    rows.push(row("backfill", backfill.state, backfill.progress, left(backfill.eta_seconds)));
  }
  // The views are a few blocks behind now and then, which is no job to report.
  if (views && hasViews(it) && views.lag_blocks > 8) {
    const done = views.position ? views.position.number - (views.start ?? 0) + 1 : 0;
    const share = done / (done + views.lag_blocks);
    rows.push(row("building views", "running", share, counted(views.lag_blocks, "block")));
  }
  return table(["Job", "State", "Progress", "Left:number"], rows, "None is under way.");
}
