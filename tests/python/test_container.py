"""The server as in a container: with a memory limit, and listening on every address of a network of its own."""

import os
import re
import subprocess

import pytest

from conftest import client_for

MIB = 1 << 20


@pytest.mark.parametrize(
    ("membership", "files", "cache"),
    [
        ("0::/", {"memory.max": 128 * MIB}, 32 * MIB),
        ("0::/", {"memory.max": "max"}, 256 * MIB),
        ("0::/pod/app", {"pod/app/memory.max": "max", "pod/memory.max": 400 * MIB}, 100 * MIB),
        ("0::/", {"memory.max": 8192 * MIB, "memory.high": 64 * MIB}, 16 * MIB),
        ("4:memory:/docker/id\n0::/", {"memory/memory.limit_in_bytes": 200 * MIB}, 50 * MIB),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 9223372036854771712}, 256 * MIB),
    ],
)
def test_the_default_cache_fits_the_memory_limit(serve, tmp_path, membership, files, cache):
    for name, contents in {**files, "membership": membership}.items():
        path = tmp_path / "cgroup" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{contents}\n")
    mounts = f"mount --bind {tmp_path}/cgroup /sys/fs/cgroup && mount --bind /sys/fs/cgroup/membership /proc/$$/cgroup"
    within = ["unshare", "--map-root-user", "--mount", "sh", "-c", f'{mounts} && exec "$@"', "sh"]
    server = serve("--data-dir", tmp_path / "data", within=within)
    with client_for(server.origin) as client:
        metrics = client.get(f"{server.origin}/metrics").text
    assert re.search(r"^durable_streams_cache_limit_bytes (\d+)$", metrics, re.MULTILINE)[1] == str(cache)


@pytest.mark.parametrize(
    ("setting", "hosts"),
    [("bindv6only", ["::", "127.0.0.1", "::1"]), ("conf/all/disable_ipv6", ["::", "127.0.0.1"])],
)
def test_the_images_address_takes_both_kinds_of_client(serve, setting, hosts):
    script = f'ip link set lo up && echo 1 > /proc/sys/net/ipv6/{setting} && exec "$@"'
    within = ["unshare", "--map-root-user", "--net", "sh", "-c", script, "sh"]
    server = serve("--host", "::", "--allow-anonymous", within=within)
    enter = ["nsenter", "--target", str(server.process.pid), "--user", "--net", "--preserve-credentials"]
    for host in hosts:
        health = [os.environ["SERVER_BINARY"], "health", "--host", host, "--port", str(server.port)]
        subprocess.run([*enter, *health], check=True)
