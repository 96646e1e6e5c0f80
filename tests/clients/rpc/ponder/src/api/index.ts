import { db } from "ponder:api";
import { values } from "ponder:schema";
import { Hono } from "hono";

export default new Hono().get("/values", async (context) =>
  context.json(await db.select().from(values).orderBy(values.logged)),
);
