import { conform } from "./conformance.js";

conform(() => []);
