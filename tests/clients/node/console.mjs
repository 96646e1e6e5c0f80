// Uses the console of a guarded demo node as a person would, and prints its snippets.
// Usage: console.mjs URL KEY STREAM CONTENT
import assert from "node:assert/strict";
import { arrive, assertSound, card, fact, search, visit, withConsole } from "./browser.mjs";

const [url, key, stream, content] = process.argv.slice(2);
const TOKEN = "0x5151000000000000000000000000000000000100";
const POOL = "0x5151000000000000000000000000000000000201";

async function changes(locator) {
  const before = await locator.first().textContent();
  await locator.first().filter({ hasNotText: before }).waitFor({ state: "attached" });
}

async function snippetsOf(page) {
  const [code, snippets] = [card(page, "Code"), {}];
  await code.waitFor();
  for (const name of await code.locator(".tabs button").allTextContents()) {
    await code.getByRole("button", { name, exact: true }).click();
    snippets[name] = await code.locator("pre").textContent();
    assert.ok(!snippets[name].includes(key));
  }
  return snippets;
}

const snippets = await withConsole(url, { colorScheme: "light" }, async (page) => {
  for (const [attempt, answer] of [
    [`${key.slice(0, -8)}00000000`, "refused: the API key is unknown or revoked"],
    ["schlüssel", "only ASCII characters"],
    [key, "source running"],
  ]) {
    await page.getByPlaceholder("API key or token").fill(attempt);
    await page.keyboard.press("Enter");
    await page.getByText(answer).waitFor();
  }
  for (const part of [".final rect", ".accepted rect", ".orphan rect", ".finality line"]) {
    await page.locator(`.forks ${part}`).first().waitFor({ state: "attached" });
  }
  await changes(page.locator(".forks .head title"));
  await fact(page, "Ingest").getByText("blocks/s").waitFor();
  await card(page, "Triage").getByText("watched target").first().waitFor();
  await assertSound(page);

  // The drawing is replaced as blocks come, so the link is followed by its URL.
  await page.goto(`${url}/${await page.locator(".forks .orphan").last().getAttribute("href")}`);
  await page.getByText("A reorg replaced this block").waitFor();

  await search(page, POOL);
  await card(page, "State").getByText("Liquidity in range").waitFor();
  await page.locator(".chart svg").waitFor();
  await changes(page.locator("[data-field=tick]"));
  await assertSound(page);
  console.log(JSON.stringify("followed the chain"));

  await visit(page, "Streams");
  await page.getByRole("link", { name: "accepted/headers" }).click();
  await changes(page.locator(".messages summary"));
  await page.goBack();
  await page.getByRole("link", { name: stream, exact: true }).click();
  await card(page, "Content").getByText(content).waitFor();
  const headers = { "x-api-key": key, "content-type": "text/html" };
  const path = encodeURIComponent(stream);
  await fetch(`${url}/v1/stream/${path}`, { method: "POST", headers, body: "<hr>more" });
  await card(page, "Content").getByText(`${content}<hr>more`).waitFor();
  await assertSound(page);

  await visit(page, "Playground");
  await page.getByLabel("Contracts").fill(TOKEN);
  await page.getByLabel("Another event").fill("Transfer(address indexed, address indexed, uint)");
  await page.getByRole("button", { name: "Run" }).click();
  await card(page, "History").getByText("blocks/s").waitFor();
  await card(page, "Live").getByRole("cell", { name: "Transfer" }).first().waitFor();
  await changes(card(page, "Live").getByText(/\d seen/));
  await assertSound(page);
  const playground = await snippetsOf(page);
  await visit(page, "Connect");
  const connect = await snippetsOf(page);

  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const light = await background();
  await page.getByLabel("Switch between light and dark").click();
  assert.notEqual(await background(), light);
  await page.reload();
  await arrive(page, "Connect");
  await page.getByRole("button", { name: "Sign out" }).click();
  await page.getByPlaceholder("API key or token").waitFor();
  return { connect, playground };
});
console.log(JSON.stringify(snippets));
