"""Starts the real binary, and the programs that stand in front of it, on loopback."""

import os
import re
import socket
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import httpx
import pytest

PATIENCE = 120


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return outcome


def documented(language, page="cdn.md"):
    """The code that the manual gives in this language."""
    manual = (Path(__file__).parents[2] / "docs" / page).read_text()
    return re.search(f"```{language}\n(.*?)```", manual, re.DOTALL)[1]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def client_for(origin, **options):
    return httpx.Client(base_url=f"{origin}/v1/stream/", timeout=PATIENCE, trust_env=False, **options)


@dataclass
class Server:
    process: subprocess.Popen
    origin: str

    @property
    def port(self):
        return int(self.origin.rsplit(":", 1)[1])


@pytest.fixture
def spawn(tmp_path):
    """Runs a command until the test ends. Returns it once `is_ready` finds something in its output, and that."""
    running = []

    def spawn(command, is_ready):
        log = tmp_path / f"process-{len(running)}.log"
        with log.open("w") as output:
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        running.append((process, log))

        def has_started():
            assert process.poll() is None, log.read_text()
            return is_ready(log.read_text())

        return process, eventually(has_started)

    yield spawn
    for process, log in reversed(running):
        process.terminate()
        process.wait(PATIENCE)
        print(log.read_text())


@pytest.fixture
def serve(spawn):
    def serve(*flags, within=()):
        command = [*within, os.environ["SERVER_BINARY"], "--port", "0", *map(str, flags)]
        process, announced = spawn(command, lambda log: re.search(r"serving streams at (\w+://[^/]+)/", log))
        return Server(process, announced[1])

    return serve


@pytest.fixture
def nginx(spawn, tmp_path):
    """Starts nginx with the given contents of its `http` block, in which PORT stands for where it listens."""

    def nginx(http_block):
        port = free_port()
        kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        paths = "".join(f"{kind}_temp_path {tmp_path}/{kind};" for kind in kinds)
        config = tmp_path / "nginx.conf"
        config.write_text(
            f"daemon off; master_process off; pid {tmp_path}/nginx.pid; events {{}}"
            f"http {{ access_log off; {paths} {http_block.replace('PORT', str(port))} }}"
        )
        spawn(["nginx", "-e", "stderr", "-c", config], lambda _: is_listening(port))
        return port

    return nginx
