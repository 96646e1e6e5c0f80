// Walks through the console of a node that holds real mainnet blocks, as a visitor would.
// Usage: explorer.mjs URL WIDTH TOKEN SYMBOL
import assert from "node:assert/strict";
import { setTimeout } from "node:timers/promises";
import { getAddress, toEventSelector, toHex } from "viem";
import { arrive, assertSound, card, fact, search, tabTo, visit, withConsole } from "./browser.mjs";

const [url, width, token, symbol] = process.argv.slice(2);
const POOL = "0x88e6A0c2dDD26FEEb64F039a2c41296FcB3f5640";
const USDC = "0xa0b86991c6218b36c1d19d4a2e9eb0ce3606eb48";
const TRANSFER = toEventSelector("Transfer(address,address,uint256)");
const say = (line) => console.log(JSON.stringify(line));

/** Asks for each block's logs by themselves, so that no limit on a range applies. */
async function logs(filter) {
  const calls = Array.from({ length: 23 }, (_, id) => {
    const block = toHex(17686110 + id);
    return { id, method: "eth_getLogs", params: [{ fromBlock: block, toBlock: block, ...filter }] };
  });
  const response = await fetch(`${url}/rpc`, { method: "POST", body: JSON.stringify(calls) });
  return (await response.json()).sort((a, b) => a.id - b.id).flatMap((reply) => reply.result);
}

/** The index of hashes is built in the background. */
async function untilIndexed(hash) {
  const body = JSON.stringify({ id: 1, method: "eth_getTransactionByHash", params: [hash] });
  const ask = async () => (await fetch(`${url}/rpc`, { method: "POST", body })).json();
  while (!(await ask()).result) await setTimeout(100);
}

async function walkToThePool(page) {
  await card(page, "Protocols").getByText("WETH").first().waitFor();
  await page.locator(".forks rect").first().waitFor();
  await assertSound(page);

  // Of the pool's swaps, the one that comes earliest in its block is on that block's first page.
  const swaps = await logs({ address: POOL });
  const [swap] = swaps.sort((a, b) => a.transactionIndex - b.transactionIndex);
  await untilIndexed(swap.transactionHash);
  const number = Number(swap.blockNumber).toLocaleString("en");
  await search(page, number);
  await arrive(page, number);
  await fact(page, "Hash").getByText(swap.blockHash).waitFor();
  await card(page, "Triage").getByRole("link").first().waitFor();
  await assertSound(page);

  await tabTo(page, card(page, "Transactions").getByTitle(swap.transactionHash));
  await arrive(page, swap.transactionHash.slice(0, 8));
  await card(page, "Token transfers").getByText("USDC").first().waitFor();
  await card(page, "Calls").getByText("uniswapV3SwapCallback").first().waitFor();
  const log = page.locator("article", { has: page.getByTitle(POOL) }).filter({ hasText: "tick" });
  const amount = BigInt.asIntN(256, BigInt(swap.data.slice(0, 66)));
  const shown = await fact(log, "amount0").locator("span[title]").getAttribute("title");
  assert.equal(Number(shown), Number(amount) / 1e6);
  await assertSound(page);

  await log.getByRole("link", { name: "USDC / WETH 0.05%" }).first().click();
  await arrive(page, "USDC / WETH 0.05%");
  const price = (2 ** 96 / Number(1779563206868322006318693934563875n)) ** 2 * 1e12;
  const rounded = price.toLocaleString("en", { maximumSignificantDigits: 6 });
  assert.equal(await fact(page, "Price").textContent(), `${rounded} USDC per WETH`);
  assert.equal(await fact(page, "Name").textContent(), "uniswap_v3_usdc_eth_500");
  assert.equal(await fact(page, "Liquidity in range").textContent(), "29,189,179,237,670,355,353");
  await page.locator(".title").getByText("verified", { exact: true }).waitFor();
  await page.locator(".candle").nth(5).waitFor();
  await assertSound(page);
}

async function useThePlayground(page) {
  await search(page, symbol);
  await card(page, "Protocols").getByText(symbol).first().waitFor();
  await assertSound(page);
  await card(page, "Tokens").getByRole("link", { name: symbol }).click();
  await page.getByRole("link", { name: "Filter its logs" }).waitFor();
  await card(page, "Activity").getByRole("cell", { name: "Transfer" }).first().waitFor();
  assert.equal(await page.locator("h1").textContent(), symbol);
  await page.getByText(getAddress(token), { exact: true }).waitFor();
  await assertSound(page);

  await visit(page, "Playground");
  await page.getByLabel("Contracts").fill(`usdc, ${token}`);
  await page.getByRole("checkbox", { name: "Transfer", exact: true }).check();
  await page.getByRole("button", { name: "Run" }).click();
  const expected = await logs({ address: [USDC, token], topics: [TRANSFER] });
  const summary = new RegExp(`^${expected.length} matches in 23 blocks · .* · [\\d,]+ blocks/s$`);
  await card(page, "History").getByText(summary).waitFor();
  const newest = card(page, "History").locator("tbody tr").first();
  await newest.getByTitle(expected.at(-1).transactionHash).waitFor();
  await card(page, "Live").getByText("no new block is due").waitFor();
  await card(page, "Code").getByRole("button", { name: "viem" }).click();
  await card(page, "Code").getByRole("button", { name: "Copy" }).click();
  let copied = "";
  while (!copied.includes(TRANSFER)) {
    await setTimeout(50);
    copied = await page.evaluate(() => navigator.clipboard.readText());
  }
  for (const part of [USDC, token.toLowerCase()]) assert.ok(copied.includes(part));
  await assertSound(page);
}

/** These cost more requests than a visitor with no key has left by now. */
async function lookFurther(page) {
  // The URL holds the whole filter.
  await page.reload();
  await card(page, "History").getByText("in 23 blocks").waitFor();
  assert.ok(await page.getByRole("checkbox", { name: "Transfer", exact: true }).isChecked());
  await page.getByLabel("Another event").fill("<b>Broken(");
  await page.keyboard.press("Enter");
  await page.getByRole("alert").getByText("<b>Broken( is neither a signature").waitFor();

  await visit(page, "Triage");
  const row = card(page, "Transactions").locator("[data-label=Transaction] a").first();
  const hash = await row.getAttribute("title");
  await row.click();
  await arrive(page, hash.slice(0, 8));
  const sender = await fact(page, "From").first().getByRole("link").first().textContent();
  await search(page, sender.toLowerCase());
  await page.getByRole("link", { name: "Transactions" }).click();
  await card(page, "Activity").getByTitle(hash).waitFor();
  await assertSound(page);
  await search(page, hash);
  await fact(page, "Hash").getByText(hash).waitFor();
  await search(page, "uniswap_v3_usdc_eth_500");
  await arrive(page, "USDC / WETH 0.05%");
  await page.getByRole("link", { name: "Invert" }).click();
  await fact(page, "Price").getByText("WETH per USDC").waitFor();

  await visit(page, "Protocols");
  await page.getByLabel("Filter protocols").fill(token);
  await page.locator("tbody tr").first().getByRole("link", { name: symbol }).click();
  await arrive(page, symbol);
  await assertSound(page);
  await search(page, `0x${"0".repeat(63)}1`);
  await page.getByText("Nothing was found").waitFor();
}

const viewport = { width: Number(width), height: 900 };
const permissions = ["clipboard-read", "clipboard-write"];
let refused = 0;
await withConsole(url, { viewport, permissions }, async (page) => {
  page.on("response", (response) => {
    refused += Number(response.status() === 429);
  });
  await walkToThePool(page);
  say("walked to the pool");
  await useThePlayground(page);
  say("used the playground");
  if (await page.getByRole("button", { name: "Sign in" }).isHidden()) await lookFurther(page);
});
say({ refused_requests: refused });
