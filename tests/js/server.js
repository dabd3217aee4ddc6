// Starts the real binary on loopback.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";

/** In milliseconds. Only reached when a test fails. */
export const PATIENCE = 60_000;

export async function startServer(flags, port = 0, env = process.env) {
  const binary = process.env.SERVER_BINARY;
  if (!binary) throw new Error("SERVER_BINARY is not set; tests/run sets it");
  const child = spawn(binary, ["--port", String(port), ...flags], { env, stdio: ["ignore", "ignore", "pipe"] });
  const exited = once(child, "exit");
  const log = [];
  const origin = await new Promise((resolve, reject) => {
    createInterface({ input: child.stderr }).on("line", (line) => {
      log.push(line);
      const announced = line.match(/serving streams at (http:\/\/[^/]+)/);
      if (announced) resolve(announced[1]);
    });
    exited.then(() => reject(new Error(`the server exited:\n${log.join("\n")}`)), reject);
  });
  const stop = async (signal = "SIGTERM") => {
    child.kill(signal);
    const [code] = await exited;
    return code;
  };
  return { origin, port: Number(new URL(origin).port), log, stop };
}

export function temporaryDirectory() {
  const path = mkdtempSync(join(tmpdir(), "durable-streams-"));
  return { path, remove: () => rmSync(path, { recursive: true, force: true }) };
}
