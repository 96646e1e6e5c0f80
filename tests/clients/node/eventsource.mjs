// Follows a JSON stream with a plain EventSource in Chromium, from a page of another origin. Prints a
// line for each connection and each message, and a last one when the browser has given up.
// Usage: eventsource.mjs URL

import { once } from "node:events";
import { createServer } from "node:http";
import { launch } from "./browser.mjs";

const site = createServer((_, response) => response.end("page")).listen(0, "127.0.0.1");
await once(site, "listening");
const browser = await launch();
const page = await browser.newPage();
await page.goto(`http://127.0.0.1:${site.address().port}`);
await page.exposeFunction("report", (value) => console.log(JSON.stringify(value)));
await page.evaluate(
  (url) =>
    new Promise((resolve) => {
      const events = new EventSource(url);
      events.onopen = () => report("open");
      events.addEventListener("data", ({ data }) => {
        for (const message of JSON.parse(data)) report(message);
      });
      events.onerror = () => events.readyState === EventSource.CLOSED && resolve(report("closed"));
    }),
  process.argv[2],
);
await browser.close();
site.close();
