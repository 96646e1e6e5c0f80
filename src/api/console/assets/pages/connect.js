// Shows how each kind of client connects to the node.

import { nodeSnippets } from "../snippets/node.js";
import { snippetCard } from "../ui/code.js";
import { heading } from "../ui/parts.js";

export const connectPage = () => [heading("", "Connect"), snippetCard("Code", nodeSnippets())];
