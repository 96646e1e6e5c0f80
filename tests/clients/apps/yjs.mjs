// Three editors type into one document through the Yjs server, past three compactions. After each, a
// newcomer loads the snapshot and what follows it. Prints every client's text.
// Usage: yjs.mjs NODE_URL long-poll|sse

import { YjsProvider } from "@durable-streams/y-durable-streams";
import { YjsServer } from "@durable-streams/y-durable-streams/server";
import * as Y from "yjs";
import { until } from "./until.mjs";

const [dsServerUrl, liveMode] = process.argv.slice(2);
const print = console.log;
console.log = console.error;
const server = new YjsServer({
  port: 0,
  host: "127.0.0.1",
  dsServerUrl,
  compactionThreshold: 1500,
});
await server.start();
const baseUrl = `${server.url}/v1/yjs/site`;
const docId = `notes-${liveMode}`;

const texts = [];
async function join() {
  const doc = new Y.Doc();
  const provider = new YjsProvider({ doc, baseUrl, docId, liveMode });
  await until(() => provider.synced);
  texts.push(doc.getText("body"));
}

async function snapshot() {
  const answer = await fetch(`${baseUrl}/docs/${docId}?offset=snapshot`, { redirect: "manual" });
  return answer.headers.get("location");
}

let words = 0;
async function type() {
  for (const text of texts.slice(0, 3)) text.insert(text.length, `${words++} `.padStart(60, "é"));
  await until(() => texts.every((text) => text.length === words * 60));
}

for (let editor = 0; editor < 3; editor++) await join();
for (let compactions = 0; compactions < 3; compactions++) {
  const before = await snapshot();
  while ((await snapshot()) === before) await type();
  await join();
  await type();
}
print(JSON.stringify({ words, texts: texts.map(String) }));
process.exit(0);
