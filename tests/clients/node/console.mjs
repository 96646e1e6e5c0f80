// Uses the console of a guarded demo node as a person would: node console.mjs URL KEY STREAM CONTENT
import assert from "node:assert/strict";
import { withConsole } from "./browser.mjs";

const [url, key, stream, content] = process.argv.slice(2);

await withConsole(url, { colorScheme: "light" }, async (page) => {
  await page.getByPlaceholder("API key or token").fill(key);
  await page.getByRole("button", { name: "Connect" }).click();
  await page.getByText("source running").waitFor();
  for (const part of [".final rect", ".accepted rect", ".orphan rect", ".finality line"]) {
    await page.locator(`#chain ${part}`).first().waitFor({ state: "attached" });
  }

  const changes = async (selector) => {
    const before = await page.locator(selector).first().textContent();
    await page
      .locator(selector)
      .first()
      .filter({ hasNotText: before })
      .waitFor({ state: "attached" });
  };
  await changes("#chain .head title");
  await page.locator("#vitals").getByText("blocks/s").waitFor();
  await page.getByRole("button", { name: "Uniswap V3 Pool" }).click();
  await page.locator("#protocol").getByText("Liquidity in range").waitFor();
  await page.locator("#protocol .chart .curve").waitFor();
  await changes("#protocol [data-field=tick]");
  await page.locator("#triage").getByText("watched target").first().waitFor();

  await page.locator("#streams").getByRole("button", { name: stream, exact: true }).click();
  await page.locator("#stream").getByText(content).waitFor();
  const path = stream.split("/").map(encodeURIComponent).join("/");
  const headers = { "x-api-key": key, "content-type": "text/html" };
  await fetch(`${url}/v1/stream/${path}`, { method: "POST", headers, body: "<hr>more" });
  await page.locator("#stream").getByText(`${content}<hr>more`).waitFor();
  assert.equal(await page.locator("main img, main script, main hr, main b").count(), 0);

  const snippets = {};
  for (const tab of await page.locator("#clients button").allTextContents()) {
    await page.locator("#clients").getByText(tab).click();
    snippets[tab] = await page.locator("#snippet").textContent();
  }
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const light = await background();
  await page.getByLabel("Switch between light and dark").click();
  assert.notEqual(await background(), light);
  console.log(JSON.stringify(snippets));
});
