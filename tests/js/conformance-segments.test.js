import { conform } from "./conformance.js";

// With a cache of one byte, every write is checkpointed and evicted at once, so reads come from segments.
conform((directory) => ["--data-dir", directory, "--cache-size", "1"]);
