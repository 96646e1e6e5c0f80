import { onchainTable } from "ponder";

export const values = onchainTable("values", (column) => ({
  logged: column.integer().primaryKey(),
  read: column.integer().notNull(),
}));
