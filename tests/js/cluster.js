// nginx, balancing each request over two nodes on three NATS servers.

import { spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { fileURLToPath } from "node:url";

import { vi } from "vitest";

import { startServer } from "./server.js";

// A new cluster elects no leader until all of its servers run. So these lie below the range from which the kernel picks,
// where no other socket can get one by chance before its server listens, and below those of the Python tests.
async function freePorts(count) {
  const ports = [];
  for (let port = randomInt(10_000, 19_000); ports.length < count; port++) {
    const probe = createServer().listen(port, "127.0.0.1");
    try {
      await once(probe, "listening");
    } catch (error) {
      if (error.code === "EADDRINUSE") continue;
      throw error;
    }
    await once(probe.close(), "close");
    ports.push(port);
  }
  return ports;
}

function run(command, flags) {
  const child = spawn(command, flags, { stdio: "ignore" });
  const exited = once(child, "exit");
  return () => child.kill("SIGKILL") && exited;
}

export async function startCluster(flags, folder) {
  const [nginxPort, ...ports] = await freePorts(7);
  const [clients, routes] = [ports.slice(0, 3), ports.slice(3)].map((ports) =>
    ports.map((port) => `nats://127.0.0.1:${port}`),
  );
  const config = fileURLToPath(new URL("../../docs/examples/nats.conf", import.meta.url));
  const helpers = routes.map((route, number) => {
    const own = `--addr 127.0.0.1 --name n${number} --port ${ports[number]} --cluster_name test --cluster ${route} --routes ${routes}`;
    return run(process.env.NATS_SERVER, ["--config", config, "--store_dir", `${folder}/${number}`, ...own.split(" ")]);
  });
  const nodes = await Promise.all([0, 1].map(() => startServer([...flags, "--nats-url", clients.join()])));

  const paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (kind) => `${kind}_temp_path ${folder}/${kind};`,
  );
  writeFileSync(
    `${folder}/nginx.conf`,
    `daemon off; master_process off; pid ${folder}/nginx.pid; events {}
    http {
      access_log off; client_max_body_size 0; ${paths.join(" ")}
      upstream nodes { ${nodes.map(({ port }) => `server 127.0.0.1:${port};`).join(" ")} keepalive 32; }
      server {
        listen 127.0.0.1:${nginxPort};
        location / {
          proxy_pass http://nodes; proxy_http_version 1.1; proxy_set_header Connection ""; proxy_set_header Host $http_host;
        }
      }
    }`,
  );
  helpers.push(run("nginx", ["-e", "stderr", "-c", `${folder}/nginx.conf`]));
  const origin = `http://127.0.0.1:${nginxPort}`;
  const isReady = (base) =>
    fetch(`${base}/readyz`).then(
      ({ ok }) => ok,
      () => false,
    );
  for (const base of [origin, ...nodes.map((node) => node.origin)]) await vi.waitUntil(() => isReady(base), 100_000);
  const log = [];
  const stop = async () => {
    const codes = await Promise.all(nodes.map((node) => node.stop()));
    log.push(...nodes.flatMap((node) => node.log));
    await Promise.all(helpers.map((end) => end()));
    // A node that a signal has ended has null for its code.
    return codes.every((code) => code === 0) ? 0 : codes;
  };
  return { origin, log, stop };
}
