// The official Durable Streams suite, against the node at NODE_URL.

import { runConformanceTests } from "@durable-streams/server-conformance-tests";

runConformanceTests({ baseUrl: process.env.NODE_URL, subscriptions: true });
