import { randomUUID } from "node:crypto";

import { conform } from "./conformance.js";
import { startServer } from "./server.js";

const { S3_ENDPOINT, S3_KEY_ID, S3_SECRET } = process.env;
if (!S3_ENDPOINT) throw new Error("S3_ENDPOINT is not set; tests/with-s3 sets it");
const env = { AWS_ENDPOINT_URL: S3_ENDPOINT, AWS_ACCESS_KEY_ID: S3_KEY_ID, AWS_SECRET_ACCESS_KEY: S3_SECRET };

// Every write waits for the bucket, and neither memory nor the disk keeps it for long.
const bucket = ["--object-store", `s3://streams/${randomUUID()}`, "--ack", "object-store"];
const little = ["--cache-size", "1", "--disk-budget", "1"];
conform((flags, folder) => startServer([...flags, "--data-dir", folder, ...bucket, ...little], 0, env));
