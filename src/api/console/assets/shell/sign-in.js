// Asks for a credential, and tries it before keeping it. It is kept for as long as the tab is open.

import { credential, messageOf, Refusal, request, setCredential } from "../client/http.js";
import { onStatus, session } from "../client/status.js";
import { byId, inputById, update } from "../ui/dom.js";

/** @param {string} cause */
const refuse = (cause) => update(byId("refusal"), `That credential was refused: ${cause}.`);

/** @param {string} key */
async function tryKey(key) {
  if (!/^[!-~]+$/.test(key)) return refuse("a key has no spaces, and only ASCII characters");
  try {
    await request("status", { key });
  } catch (error) {
    const status = error instanceof Refusal ? error.status : 0;
    if (status === 401) return refuse(messageOf(error));
    // A limited key is genuine, although it may not read the status.
    if (status !== 403) return update(byId("refusal"), messageOf(error));
  }
  setCredential(key);
  location.reload();
}

export function startSignIn() {
  const [form, account] = [byId("sign-in"), byId("account")];
  const open = () => {
    form.hidden = false;
    inputById("credential").focus();
  };
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    tryKey(inputById("credential").value.trim());
  });
  account.addEventListener("click", () => {
    if (!credential()) return form.hidden ? open() : form.toggleAttribute("hidden");
    setCredential(null);
    location.reload();
  });
  onStatus(() => {
    const isLocked = session.access === "locked";
    if (isLocked && credential()) refuse(session.fault);
    if (isLocked && form.hidden) open();
    account.hidden = !credential() && (isLocked || !session.status?.node.auth);
    update(account, credential() ? "Sign out" : "Sign in");
  });
}
