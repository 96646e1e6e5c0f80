// Streams a chat answer through the AI SDK's transport. A second client reconnects in the middle of it,
// as a reloaded page does. Prints the text that each got.
// Usage: chat.mjs STREAM_URL

import {
  createDurableChatTransport,
  toDurableStreamResponse,
} from "@durable-streams/aisdk-transport";
import { createUIMessageStream, readUIMessageStream } from "ai";

const [url] = process.argv.slice(2);
let resume;
const reloaded = new Promise((resolve) => {
  resume = resolve;
});

async function execute({ writer }) {
  writer.write({ type: "text-start", id: "t" });
  for (let word = 0; word < 100; word++) {
    if (word === 50) await reloaded;
    writer.write({ type: "text-delta", id: "t", delta: ` ${word}\n` });
  }
  writer.write({ type: "text-end", id: "t" });
}

// This stands for the application's own two routes.
async function fetchClient(address, options) {
  if (String(address).startsWith(url)) return fetch(address, options);
  if (options?.method !== "POST") return Response.json({ streamUrl: url });
  return toDurableStreamResponse({
    source: createUIMessageStream({ execute }),
    stream: { writeUrl: url },
  });
}

async function read(stream, onText) {
  let text = "";
  for await (const message of readUIMessageStream({ stream, terminateOnError: true })) {
    text = message.parts.map((part) => part.text ?? "").join("");
    onText(text);
  }
  return text;
}

const transport = createDurableChatTransport({ api: new URL("/chat", url).href, fetchClient });
const chat = { chatId: "c", trigger: "submit-message", messages: [] };
let second;
const first = await read(await transport.sendMessages(chat), (text) => {
  if (text.includes("49")) {
    second ??= transport.reconnectToStream(chat).then((stream) => read(stream, resume));
  }
});
console.log(JSON.stringify([first, await second]));
