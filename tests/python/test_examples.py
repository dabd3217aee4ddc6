"""The examples that open the pages on the features, run as they stand."""

import os
import re
import subprocess
from pathlib import Path

from conftest import PATIENCE, documented, free_port


def run(page, folder):
    return run_script(documented("sh", page), folder)


def run_script(script, folder):
    ports = {"4437": free_port(), "8000": free_port()}
    script = re.sub("|".join(ports), lambda port: str(ports[port[0]]), script)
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
    assert shown.endswith('{"ok":true,"next_wake":false}\n')


def test_the_braid_example(tmp_path):
    shown = run("braid.md", tmp_path)
    assert 'Version: "2"\nParents: "1"\nContent-Range: json .items[-0:-0]\n' in shown
    assert shown.endswith('{"items":["tea","milk"]}{"items":["tea"]}')


def test_the_prep_example(tmp_path):
    shown = run("prep.md", tmp_path)
    assert all(part in shown for part in ["\n\nHello\n--M", "Method: POST", "\n\n, world\n--D", "Method: DELETE"])
    assert shown.endswith("--\n")


def test_the_commands_example(tmp_path):
    assert run("commands.md", tmp_path).endswith('orders\n{"item":"milk"}\n1\n2\n3\n')


def test_the_protocol_examples_print_what_they_say(tmp_path):
    page = (Path(__file__).parents[2] / "PROTOCOL.md").read_text()
    script = "".join(re.findall(r"^```sh\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    expected = re.findall(r" # → (.*)", script)
    # Each line with an arrow is followed by a separator, so that its output can be told from that of the others.
    script = re.sub(r" # → .*", r"; printf '\\0'", script)
    ready = "durable-streams --port 4437 &\ncurl -s --retry 60 --retry-connrefused localhost:4437/healthz >/dev/null\n"
    shown = run_script(ready + script, tmp_path).split("\0")[:-1]
    assert len(expected) > 25
    assert [(text, output) for text, output in zip(expected, shown, strict=True) if text not in output] == []
