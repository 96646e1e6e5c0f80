// Changes a StreamDB while one client follows it, then loads it in another. Prints the rows of both.
// Usage: state.mjs STREAM_URL long-poll|sse

import { DurableStream } from "@durable-streams/client";
import { createStateSchema } from "@durable-streams/state";
import { createStreamDB } from "@durable-streams/state/db";
import { z } from "zod";
import { until } from "./until.mjs";

const [url, live] = process.argv.slice(2);
const contentType = "application/json";
const task = z.object({ id: z.string(), done: z.boolean() });
const state = createStateSchema({ tasks: { schema: task, type: "task", primaryKey: "id" } });
const stream = await DurableStream.create({ url, contentType });
const send = (event) => stream.append(JSON.stringify(event));

async function open() {
  const db = createStreamDB({ streamOptions: { url, contentType }, live, state });
  await db.preload();
  return db.collections.tasks;
}

await send(state.tasks.insert({ value: { id: "0", done: false } }));
const follower = await open();
for (let id = 1; id < 100; id++) {
  await send(state.tasks.insert({ value: { id: String(id), done: false } }));
}
for (let id = 2; id < 100; id++) await send(state.tasks.delete({ key: String(id) }));
await send(state.tasks.update({ value: { id: "1", done: true } }));
await until(() => follower.get("1")?.done);

const rows = (tasks) => tasks.toArray.map(({ id, done }) => [id, done]).sort();
console.log(JSON.stringify([rows(follower), rows(await open())]));
process.exit(0);
