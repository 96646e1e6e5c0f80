// Prints what the console shows of proofs and upstreams: node upstreams.mjs URL
import { assertSound, card, withConsole } from "./browser.mjs";

const shown = await withConsole(process.argv[2], { colorScheme: "light" }, async (page) => {
  await page.locator("#state.warm").click();
  await card(page, "Upstreams").getByText("down", { exact: true }).waitFor();
  await page.locator(".track.unproven rect").waitFor({ state: "attached" });
  await assertSound(page);
  const unproven = await page.locator(".range.unproven").allTextContents();
  return { text: await page.locator("main").textContent(), unproven };
});
console.log(JSON.stringify(shown));
