// Uses the console on a phone, on Solana's blocks with a hole in them, and then browses streams.
// Usage: solana.mjs URL
import assert from "node:assert/strict";
import { arrive, assertSound, card, fact, search, tabTo, visit, withConsole } from "./browser.mjs";

const url = process.argv[2];
const EXACT = '{"id":1234567890123456789012,"price":1.10,"id":"a \\"quoted\\" ],{ \\u00e9"}';

async function write(method, path, body, type = "application/json") {
  const headers = { "content-type": type };
  const response = await fetch(`${url}/v1/stream/${path}`, { method, headers, body });
  assert.ok(response.ok, await response.text());
}

async function exploreTheChain(page) {
  await card(page, "Latest blocks").getByRole("link").nth(1).waitFor();
  await page.locator(".forks rect").first().waitFor();
  const menu = await page.locator("#pages a").allTextContents();
  assert.deepEqual(menu, ["Overview", "Blocks", "Streams", "Coverage", "Connect"]);
  await assertSound(page);

  await page.locator("#state.warm", { hasText: "1 hole" }).click();
  await arrive(page, "Coverage");
  await page.locator(".track.missing rect").waitFor({ state: "attached" });
  await assertSound(page);
  const holes = (await page.locator(".range.missing").allTextContents()).map((text) =>
    text.replaceAll(",", "").split(" to ").map(Number),
  );
  await search(page, String(holes[0][0]));
  await page.getByRole("alert").getByText("is in a hole").waitFor();

  // The walk crosses a number that the chain skipped.
  const { headers } = await (await fetch(`${url}/chains/default/headers`)).json();
  const after = headers.find((it, at) => {
    return it.parent_number < it.number - 1 && headers[at + 1]?.number === it.parent_number;
  });
  await search(page, after.parent_hash);
  await arrive(page, after.parent_number.toLocaleString("en"));
  await tabTo(page, page.getByRole("link", { name: "Next" }));
  await arrive(page, after.number.toLocaleString("en"));
  await fact(page, "Hash").getByText(after.hash).waitFor();
  await assertSound(page);
  await visit(page, "Blocks");
  await page.getByRole("link", { name: "Older" }).click();
  await page.getByRole("link", { name: "Newest" }).waitFor();
  await assertSound(page);
  return holes;
}

async function browseStreams(page) {
  const filler = Array.from({ length: 3000 }, (_, n) => ({ n, text: "x".repeat(1000) }));
  await write("PUT", "shop/orders/eu", JSON.stringify(filler));
  await write("POST", "shop/orders/eu", EXACT);
  await write("PUT", "shop/orders/us");
  await write("PUT", "shop/logo", new Uint8Array([0, 255, 65]), "image/png");
  await write("PUT", "other");

  await visit(page, "Streams");
  await tabTo(page, page.getByRole("link", { name: "shop/", exact: true }));
  await page.getByRole("link", { name: "shop/logo" }).waitFor();
  const listed = await card(page, "Application streams").getByRole("link").allTextContents();
  assert.deepEqual(listed, ["shop/logo", "shop/orders/"]);
  await page.getByRole("link", { name: "shop/orders/", exact: true }).click();

  const opened = page.waitForResponse(/v1\/stream\/shop/);
  await page.getByRole("link", { name: "shop/orders/eu" }).click();
  assert.ok((await (await opened).body()).length < 40_000);
  await page.getByText("3.0 MB before this was not downloaded").waitFor();
  const newest = page.locator(".messages details").first();
  assert.equal(await newest.locator("summary .mono").textContent(), EXACT);
  await tabTo(page, newest.locator("summary"));
  const indented = await newest.locator("pre").textContent();
  assert.equal(indented.replace(/\n */g, "").replaceAll('": ', '":'), EXACT);
  await write("POST", "shop/orders/eu", "[9007199254740993]");
  await newest.getByText("9007199254740993").waitFor();
  assert.equal(await page.locator(".messages summary", { hasText: '"n":2900,' }).count(), 0);
  await page.getByRole("link", { name: "Go further back" }).click();
  await page.getByText("2.8 MB before this was not downloaded").waitFor();
  await page.getByLabel("Contains").fill('"n":2800,');
  await page.getByText("1 message", { exact: true }).waitFor();
  await assertSound(page);

  await page.getByLabel("Search", { exact: true }).fill("shop/logo");
  await page.keyboard.press("Enter");
  await card(page, "Content").getByText("00 ff 41").waitFor();
  await write("POST", "shop/logo", new Uint8Array([254, 13]), "image/png");
  await card(page, "Content").getByText("fe 0d").waitFor();
}

await withConsole(url, { viewport: { width: 390, height: 800 } }, async (page) => {
  console.log(JSON.stringify(await exploreTheChain(page)));
  await browseStreams(page);
});
console.log(JSON.stringify("browsed the streams"));
