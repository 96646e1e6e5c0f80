// Prints what the console shows of proofs and upstreams: node upstreams.mjs URL
import assert from "node:assert/strict";
import { withConsole } from "./browser.mjs";

await withConsole(process.argv[2], { colorScheme: "light" }, async (page) => {
  await page.locator("#upstreams").getByText("down", { exact: true }).waitFor();
  assert.equal(await page.locator("#proofs-card b").count(), 0);
  console.log(JSON.stringify(await page.locator("#proofs-card").textContent()));
});
