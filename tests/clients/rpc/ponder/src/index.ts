// Records each logged value beside what the contract held at that block.
import { ponder } from "ponder:registry";
import { values } from "ponder:schema";

ponder.on("Store:Stored", async ({ event, context }) => {
  const read = await context.client.readContract({
    ...context.contracts.Store,
    functionName: "value",
  });
  await context.db.insert(values).values({ logged: Number(event.args.value), read: Number(read) });
});
