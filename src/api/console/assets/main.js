// Starts the console: the header, the sign-in form, the router and the polling of the node's status.

import { watchStatus } from "./client/status.js";
import { startHeader } from "./shell/header.js";
import { startRouter } from "./shell/router.js";
import { startSignIn } from "./shell/sign-in.js";

// The router comes first, because it chooses the chain that the header describes.
startRouter();
startHeader();
startSignIn();
watchStatus();
