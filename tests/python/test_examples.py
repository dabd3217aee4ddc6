"""The examples that open the pages on the proxy and on subscriptions, run as they stand."""

import os
import subprocess
from pathlib import Path

from conftest import PATIENCE, documented, free_port


def run(page, folder):
    script = documented("sh", page).replace("4437", str(free_port())).replace("8000", str(free_port()))
    path = f"{Path(os.environ['SERVER_BINARY']).parent}:{os.environ['PATH']}"
    command = ["bash", "-euc", f"trap 'kill $(jobs -p)' EXIT\n{script}"]
    done = subprocess.run(
        command, check=False, cwd=folder, env={"PATH": path}, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_proxy_example(tmp_path):
    shown = run("proxy.md", tmp_path)
    assert '"upstreamOutcome":"complete"' in shown
    assert shown.endswith("Hello from the upstream\n")


def test_the_subscriptions_example(tmp_path):
    shown = run("subscriptions.md", tmp_path)
    assert '"type":"wake"' in shown
    assert '[{"item":"tea"}]' in shown
    assert shown.endswith('{"next_wake":false,"ok":true}\n')
