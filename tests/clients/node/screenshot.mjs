// Takes the README's picture of a running node: node screenshot.mjs URL FILE light|dark
import { withConsole } from "./browser.mjs";

const [url, path, colorScheme] = process.argv.slice(2);
await withConsole(url, { colorScheme }, async (page) => {
  await page.waitForTimeout(5000);
  await page.screenshot({ path, fullPage: true });
});
