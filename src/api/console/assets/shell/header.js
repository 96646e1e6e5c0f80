// The frame around every page: the choice of chain, the search box, the node's health and the menu.

import { throttle } from "../client/http.js";
import { findChain, isEvm, onStatus, session } from "../client/status.js";
import { byId, html, inputById, update } from "../ui/dom.js";
import { problems } from "../ui/health.js";
import { href } from "../ui/links.js";
import { currentPage } from "./router.js";
import { obstacle, routes } from "./routes.js";

const THEME = "blocklog.theme";

function drawHealth() {
  const { access, status, fault } = session;
  const chain = findChain();
  const source = chain?.source.state ?? "none";
  const worst = status && problems(status, chain)[0];
  const { tone, label, detail } = {
    connecting: { tone: "", label: "connecting", detail: "" },
    locked: { tone: "", label: "locked", detail: "" },
    limited: { tone: "", label: "limited key", detail: "This key can only browse its streams." },
    offline: { tone: "bad", label: "offline", detail: fault },
    open: worst ?? {
      tone: "good",
      label: source === "none" ? "serving" : `source ${source}`,
      detail: "",
    },
  }[access];
  const state = { textContent: label, className: `pill ${tone}`, title: detail };
  Object.assign(byId("state"), state, { href: chain ? href("coverage") : "#/" });
  const notice = tone === "bad" ? detail : "";
  update(byId("notice"), notice);
  byId("notice").hidden = !notice;
}

function drawMenu() {
  const [chain, page] = [findChain(), currentPage()];
  const current = routes.get(page)?.under ?? page;
  const isOpen = session.access === "limited" || (session.status && session.access !== "locked");
  const links = [...routes]
    .filter(([, route]) => isOpen && route.title && !obstacle(route))
    .map(([name, { title }]) =>
      html("a", { href: href(name), "aria-current": name === current && "page" }, title),
    );
  update(byId("pages"), links);
  byId("brand").setAttribute("href", chain ? href("") : "#/");
  byId("search").hidden = !isOpen;
  inputById("query").placeholder = isEvm(chain)
    ? "Block, transaction, address, token or stream"
    : "Block or stream";

  const [picker, names] = [inputById("chains"), session.status?.chains.map((it) => it.name) ?? []];
  const options = names.map((it) => html("option", {}, it));
  update(picker, options);
  if (picker.value !== session.chainName) picker.value = session.chainName;
  picker.hidden = names.length === 0;
  const facts = [
    session.status && `blocklog ${session.status.version}`,
    chain?.simulated && "simulated",
    chain?.chain_id && `chain id ${chain.chain_id}`,
    chain?.payload_type,
  ];
  update(byId("facts"), facts.filter(Boolean).join(" · "));
}

function startSearch() {
  const input = inputById("query");
  byId("search").addEventListener("submit", (event) => {
    event.preventDefault();
    location.hash = href("search", "", { q: input.value.trim() });
    input.value = "";
    input.blur();
  });
  addEventListener("keydown", (event) => {
    const isTyping = event.target instanceof HTMLInputElement && event.target.type !== "checkbox";
    if (event.key !== "/" || isTyping || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    input.focus();
  });
}

function startTheme() {
  const root = document.documentElement.dataset;
  root.theme = localStorage.getItem(THEME) ?? "";
  byId("theme").addEventListener("click", () => {
    const prefersDark = matchMedia("(prefers-color-scheme: dark)").matches;
    root.theme = (root.theme ? root.theme === "dark" : prefersDark) ? "light" : "dark";
    localStorage.setItem(THEME, root.theme);
  });
}

export function startHeader() {
  onStatus(drawHealth);
  onStatus(drawMenu);
  startSearch();
  startTheme();
  byId("skip").addEventListener("click", () => byId("page").focus());
  byId("chains").addEventListener("change", () => {
    location.hash = `#/${inputById("chains").value}`;
  });
  throttle.addEventListener("change", () => {
    byId("throttle").hidden = throttle.waiting === 0;
  });
}
