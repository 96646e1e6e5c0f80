// Checks the console's decoding against viem, and uses the console of a node with no chain past its
// rate limit and with a limited key. Usage: guards.mjs URL KEY_FOR_THE_PREFIX_OWN
import assert from "node:assert/strict";
import { encodeFunctionData, keccak256, pad, parseAbiItem, toEventSelector, toHex } from "viem";
import { arrive, card, withConsole } from "./browser.mjs";

const [url, key] = process.argv.slice(2);
const OWNER = "0x00000000000000000000000000000000000000aa";

/** Calls a function of one of the console's modules. */
const run = (page, module, name, ...args) =>
  page.evaluate(
    async ([module, name, args]) => {
      const result = (await import(`./console/${module}.js`))[name](...args);
      const parts = [result].flat();
      return parts[0] instanceof Node ? parts.map((it) => it.textContent) : result;
    },
    [module, name, args],
  );

const values = (args) => args?.map(({ value }) => (Array.isArray(value) ? values(value) : value));

async function checkDecoding(page) {
  for (const length of [0, 135, 136, 137, 300]) {
    const text = "a".repeat(length);
    assert.equal(await run(page, "evm/keccak", "keccak", text), keccak256(toHex(text)));
  }
  const source = "f(int24 a, (address, string[])[] b, uint8[2] c, (bool, bytes4) d, bytes e)";
  const args = [-5n, [[OWNER, ["é", ""]]], [1n, 2n], [true, "0x01020304"], "0xff00"];
  const input = encodeFunctionData({ abi: [parseAbiItem(`function ${source}`)], args });
  const method = await run(page, "evm/abi", "parseSignature", source);
  assert.equal(method.hash.slice(0, 10), input.slice(0, 10));
  assert.deepEqual(values(await run(page, "evm/abi", "decodeCall", method, input)), args);
  assert.equal(await run(page, "evm/abi", "decodeCall", method, input.slice(0, -64)), null);
  const lists = await run(page, "evm/abi", "parseSignature", "g(uint256[])");
  const endless = `0x00000000${pad("0x20").slice(2)}${"f".repeat(64)}`;
  assert.equal(await run(page, "evm/abi", "decodeCall", lists, endless), null);

  const topics = [toEventSelector("Transfer(address,address,uint256)"), pad(OWNER), pad(OWNER)];
  const lastName = async (log) =>
    (await run(page, "evm/signatures", "decode", log))?.args.at(-1).name;
  assert.equal(await lastName({ topics, data: pad("0x07") }), "value");
  assert.equal(await lastName({ topics: [...topics, pad("0x07")], data: "0x" }), "tokenId");
  assert.equal(await lastName({ topics, data: `${pad("0x07")}00` }), undefined);
  const notAnAddress = topics.with(1, `0x${"f".repeat(64)}`);
  assert.equal(await lastName({ topics: notAnAddress, data: pad("0x07") }), undefined);

  // An ERC-721 token has the same methods, so an amount is shown only where decimals are known.
  const id = [{ name: "value", type: "uint256", unit: "fungible", value: 1234n }];
  assert.deepEqual(await run(page, "ui/logs", "inline", id, OWNER), ["value 1,234"]);

  const token = { address: OWNER, symbol: "<b>USDC", decimals: 6, listed: false };
  assert.deepEqual(await run(page, "ui/links", "symbol", token), ["<b>USDC", "unlisted"]);
}

const listed = await withConsole(url, {}, async (page) => {
  await arrive(page, "Streams");
  await checkDecoding(page);

  const notice = page.getByText("rate limit is used up");
  const spend = async () => (await fetch(`${url}/streams`)).arrayBuffer();
  // The allowance refills, so it is spent until the page has been refused too.
  for (let round = 0, isRefused = false; !isRefused; round++) {
    assert.ok(round < 50, "the page never says that it was refused");
    await Promise.all(Array.from({ length: 60 }, spend));
    await page.goto(`${url}/#/default/streams?prefix=${round % 2 ? "o" : "ot"}`);
    isRefused = await notice.waitFor({ timeout: 2000 }).then(
      () => true,
      () => false,
    );
    console.log();
  }
  await notice.waitFor({ state: "hidden" });
  await page.getByRole("link", { name: "other", exact: true }).waitFor();

  await page.goto(`${url}/#/default/streams`);
  await page.getByRole("button", { name: "Sign in" }).click();
  await page.keyboard.type(key);
  await page.keyboard.press("Enter");
  await page.getByText("limited key").waitFor();
  await arrive(page, "Streams");
  const links = card(page, "Application streams").getByRole("link");
  await links.first().waitFor();
  return links.allTextContents();
});
console.log(JSON.stringify(listed));
