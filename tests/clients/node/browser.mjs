// Opens pages in headless Chromium.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

export function launch() {
  const executablePath = execFileSync("sh", ["-c", "command -v chromium"], {
    encoding: "utf8",
  }).trim();
  return chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
}

/** Opens the console, and fails on any error or request to another host. It returns what `use` does,
 * so that a script prints its last line only once that check has passed. */
export async function withConsole(url, options, use) {
  const browser = await launch();
  try {
    const page = await browser.newPage({ viewport: { width: 1360, height: 1000 }, ...options });
    page.setDefaultTimeout(50_000);
    const [faults, { origin }] = [[], new URL(url)];
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("dialog", (dialog) => faults.push(`a dialog: ${dialog.message()}`));
    page.on("request", (request) => request.url().startsWith(origin) || faults.push(request.url()));
    page.on(
      "console",
      (line) => /Content Security|Trusted/.test(line.text()) && faults.push(line.text()),
    );
    await page.goto(url);
    console.log();
    const result = await use(page).catch((error) => {
      console.error(faults);
      throw error;
    });
    assert.deepEqual(faults, []);
    return result;
  } finally {
    await browser.close();
  }
}

/** Finds one of the page's cards by its title. */
export const card = (page, name) => page.getByRole("region", { name, exact: true });

/** Finds the value that a list of facts or a tile gives for a label. */
export const fact = (within, label) => within.locator(`dt:text-is("${label}") + dd`);

/** Waits until the page that the URL names is drawn, and has this heading. */
export const arrive = (page, name) =>
  page.locator("main:not([aria-busy])").getByRole("heading", { level: 1, name }).waitFor();

/** Opens a page from the menu. */
export async function visit(page, name) {
  await page.getByRole("navigation", { name: "Pages" }).getByRole("link", { name }).click();
  await arrive(page, name);
}

/** Searches with nothing but the keyboard. */
export async function search(page, text) {
  await page.keyboard.press("/");
  await page.keyboard.type(text);
  await page.keyboard.press("Enter");
}

/** Presses Tab until the focus is on this element, and then Enter. */
export async function tabTo(page, target) {
  await target.waitFor();
  for (
    let presses = 0;
    !(await target.evaluate((it) => it === document.activeElement));
    presses++
  ) {
    assert.ok(presses < 200, "the keyboard does not reach it");
    await page.keyboard.press("Tab");
    console.log();
  }
  await page.keyboard.press("Enter");
}

/** Fails if the page shows an error or markup that the node holds, or does not fit its window. */
export async function assertSound(page) {
  assert.deepEqual(await page.locator("main [role=alert]").allTextContents(), []);
  assert.equal(await page.locator("main :is(img, script, hr, b)").count(), 0);
  const overflowing = await page.evaluate(() =>
    [document.documentElement, ...document.querySelectorAll(".card, .tiles > div")]
      .filter((it) => it.scrollWidth > it.clientWidth)
      .map((it) => it.ariaLabel ?? it.tagName),
  );
  assert.deepEqual(overflowing, [], page.url());
  // The test that runs a script takes an empty line as a sign of life.
  console.log();
}
