// Takes a picture of a page of a running node's console, once its requests have been answered.
// Usage: screenshot.mjs URL FILE light|dark [WIDTH HEIGHT]
import { withConsole } from "./browser.mjs";

const [url, path, colorScheme, width = 1360, height = 900] = process.argv.slice(2);
const viewport = { width: Number(width), height: Number(height) };
await withConsole(url, { colorScheme, viewport }, async (page) => {
  await page.locator("main:not([aria-busy]) .card").first().waitFor();
  await page.getByText("Loading…").first().waitFor({ state: "detached" });
  await page.locator(".chart:empty, .forks:empty").first().waitFor({ state: "detached" });
  await page.screenshot({ path });
});
