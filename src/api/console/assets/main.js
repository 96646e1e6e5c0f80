// Polls the node's status, and starts the panels for the chain that is chosen.

import { json, messageOf, Refusal, setCredential, sleep, subscribe } from "./api.js";
import { showChain } from "./chain.js";
import { showSnippets } from "./connect.js";
import { byId, html, inputById } from "./dom.js";
import { showProofs } from "./proofs.js";
import { showProtocols } from "./protocols.js";
import { showStreams } from "./streams.js";
import { showTriage } from "./triage.js";
import { vitals } from "./vitals.js";

/** @typedef {import("./api.js").Chain} Chain */
/** @typedef {import("./api.js").Status} Status */

const EVM = "sf.ethereum.type.v2.Block";
const THEME = "blocklog.theme";

/** @type {{key: string, stop: AbortController, update: (chain: Chain) => void} | undefined} */
let panels;

/** @param {Chain | undefined} chain @param {Status} status @param {AbortSignal} signal
 * @returns {(chain: Chain) => void} */
function startPanels(chain, status, signal) {
  showStreams(chain?.name, signal);
  showSnippets(chain?.name ?? "default", status.node);
  for (const id of ["vitals", "chain-card", "proofs-card", "protocols-card", "triage-card"]) {
    byId(id).style.display = chain ? "" : "none";
  }
  if (!chain) return () => {};

  const { name } = chain;
  const live = [showProtocols(name, signal), showTriage(name, signal)];
  const refresh = () => Promise.all(live.map((panel) => panel.refresh()));
  if (chain.views && (chain.payload_type ?? EVM) === EVM) {
    const topics = [
      `protocol.${name}.*`,
      ...["triage", "discovery", "scope"].map((it) => `chain.${name}.${it}`),
    ];
    subscribe(topics, signal, (event) => live.map((panel) => panel.take(event)), refresh);
  } else {
    refresh();
  }
  const [showVitals, showFinality] = [vitals(), showChain(name, signal)];
  return (now) => {
    showVitals(now);
    showProofs(now);
    showFinality(now.finalized?.number ?? null);
  };
}

/** @param {string} state @param {string} tone @param {string | null | undefined} notice */
function showState(state, tone, notice) {
  Object.assign(byId("state"), { textContent: state, className: `pill ${tone}` });
  Object.assign(byId("notice"), { textContent: notice ?? "", hidden: !notice });
}

/** @param {Status} status */
function show(status) {
  const [picker, names] = [inputById("chains"), status.chains.map((chain) => chain.name)];
  if (picker.childElementCount !== names.length) {
    picker.replaceChildren(...names.map((it) => html("option", {}, it)));
    // An empty chain, and what an earlier demo left, are not what the visitor came for.
    const likely = status.chains.find(
      (it) => it.source.state !== "none" || (it.head && !it.simulated),
    );
    if (likely) picker.value = likely.name;
  }
  picker.hidden = names.length === 0;
  const chain = status.chains.find((it) => it.name === picker.value);
  const key = `${chain?.name} ${chain?.payload_type}`;
  if (panels?.key !== key) {
    panels?.stop.abort();
    const stop = new AbortController();
    panels = { key, stop, update: startPanels(chain, status, stop.signal) };
  }
  if (chain) panels.update(chain);

  const facts = [
    chain?.simulated && "simulated",
    chain?.chain_id && `chain id ${chain.chain_id}`,
    chain?.payload_type,
  ];
  byId("facts").textContent = [...facts, `version ${status.version}`].filter(Boolean).join(" · ");
  const [source, fault] = [
    chain?.source.state,
    status.store_error ?? chain?.source.error ?? chain?.gap ?? chain?.views?.error,
  ];
  const state = !source || source === "none" ? "serving" : `source ${source}`;
  showState(state, fault ? "bad" : "good", fault);
}

async function poll() {
  try {
    const status = await json("status");
    byId("sign-in").hidden = true;
    show(status);
    // A guarded node counts requests.
    return status.node.auth ? 4000 : 1000;
  } catch (error) {
    const isLocked = error instanceof Refusal && error.status === 401;
    showState(isLocked ? "locked" : "offline", "bad", isLocked ? null : messageOf(error));
    if (!isLocked) return 2000;
    byId("sign-in").hidden = false;
    panels?.stop.abort();
    panels = undefined;
    return 30_000;
  }
}

byId("chains").addEventListener("change", poll);
byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setCredential(inputById("credential").value);
  location.reload();
});
const root = document.documentElement.dataset;
root.theme = localStorage.getItem(THEME) ?? "";
byId("theme").addEventListener("click", () => {
  const isDark = root.theme
    ? root.theme === "dark"
    : matchMedia("(prefers-color-scheme: dark)").matches;
  root.theme = isDark ? "light" : "dark";
  localStorage.setItem(THEME, root.theme);
});
for (;;) await sleep(await poll());
