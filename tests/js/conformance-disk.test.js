import { conform } from "./conformance.js";

conform((directory) => ["--data-dir", directory]);
