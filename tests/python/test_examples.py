"""The manual's shell examples, run as they stand, and its links.

In an example, `# → TEXT` after a command says that the command prints TEXT.
"""

import base64
import itertools
import json
import os
import random
import re
import socket
import subprocess
import sys
import threading
import uuid
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import unquote

import pytest

from conftest import PATIENCE, documented

REPOSITORY = Path(__file__).parents[2]
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)
# These lie below the kernel's own, so no connection takes one while an example's server restarts.
PORTS = itertools.count(random.randrange(20000, 30000))
SERVER = "durable-streams &\n"
STOP = "kill $!; wait $!\n"
# A job may be gone before `kill` reaches it, as a live reader is once its server stops. That is no failure.
HELPERS = """
trap 'jobs -p | xargs --no-run-if-empty kill || true; wait' EXIT
listening() { until (: </dev/tcp/127.0.0.1/$1) 2>/dev/null; do kill -0 $!; sleep 0.02; done; }
patiently() { until "$@"; do kill -0 $!; sleep 0.02; done; }
printed() { until grep -qsF "$1" "$2"; do kill -0 $!; sleep 0.02; done; }
"""


def free_port():
    for port in PORTS:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def run(page, folder):
    return run_script(documented("sh", page), folder)


def run_script(script, folder, **variables):
    ports = {port: str(free_port()) for port in ["4437", "8000", "8443", "4222"]}
    script = re.sub(rf"\b({'|'.join(ports)})\b", lambda port: ports[port[0]], script)
    # curl's own retries would take a second or more.
    script = re.sub(r"curl (\S+) --retry 9 --retry-connrefused", r"patiently curl \1", script)
    programs = folder / "programs"
    programs.mkdir()
    (programs / "durable-streams").symlink_to(Path(os.environ["SERVER_BINARY"]).resolve())
    # nats-server is installed beside this Python.
    path = f"{programs}:{os.environ['PATH']}:{Path(sys.executable).parent}"
    defaults = {"DS_PORT": ports["4437"], "DS_URL": f"http://127.0.0.1:{ports['4437']}", "PORT": ports["8000"]}
    env = {"PATH": path, "TMPDIR": str(folder), **defaults, **variables}
    # Unlike Python's own timeout, this one also ends what the script has started.
    command = ["timeout", "--signal=KILL", str(PATIENCE), "bash", "-euc", HELPERS + script]
    options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "errors": "replace"}
    done = subprocess.run(command, check=False, cwd=folder, env=env, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def examples(page, heading=None):
    """The shell examples of a page, or those between one of its headings and the next."""
    text = (REPOSITORY / page).read_text()
    if heading:
        text = re.split(r"\n##+ ", text.split(f"# {heading}\n", 1)[1])[0]
    return [code for language, code in FENCED.findall(text) if language == "sh"]


def in_background(example):
    """For an example that ends by running a server in the foreground."""
    return f"{example.rstrip()} &\n"


def follow(script, folder, **variables):
    """Runs a script as a person would, who lets each server start before going on, and checks its arrows."""

    def then_wait(command):
        port = re.search(r"--port (\d+)", command[0])
        return f"{command[0]}listening {port[1] if port else 4437}\n"

    server = r"^ *(\w+=\S+ )*(durable-streams|nats-server) (.*\\\n)*.*&( +#.*)?\n"
    script = re.sub(server, then_wait, script, flags=re.MULTILINE)
    expected = re.findall(r" # → (.*)", script)
    # A command with an arrow is put between separators, so that its output can be told from that of the others.
    script = re.sub(r"^((?:.*[\\|]\n)*.*) # → .*", r"printf '\\0'; \1; printf '\\0'", script, flags=re.MULTILINE)
    shown = run_script(script, folder, **variables).split("\0")[1::2]
    assert expected
    assert [(text, output) for text, output in zip(expected, shown, strict=True) if text not in output] == []


def openssl(*arguments):
    return subprocess.run(["openssl", *arguments], check=True, capture_output=True).stdout


@pytest.fixture
def checkout(tmp_path):
    """A folder that stands in for the repository's root."""
    (tmp_path / "docs").symlink_to(REPOSITORY / "docs")
    return tmp_path


@pytest.fixture
def provider():
    """Stands in for another company's service. It answers with its `body`, and keeps the requests' headers."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.headers)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(server.body)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.body, server.requests, server.origin = b"", [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        yield server
        server.shutdown()


def one_node():
    """The cluster's first example. NATS gets its default port as a flag, so that a free one can replace it."""
    [example] = examples("docs/cluster.md", "Cluster")
    return in_background(example.replace("--addr", "--port 4222 --addr"))


def test_only_an_examples_own_commands_decide_whether_it_fails(tmp_path_factory):
    # This stands for a job that ends between being listed and being killed.
    ended = "true & ENDED=$!; wait $ENDED; jobs() { echo $ENDED; }\n"
    assert run_script(f"{ended}echo done", tmp_path_factory.mktemp("passes")) == "done\n"
    with pytest.raises(AssertionError):
        run_script(f"{ended}false", tmp_path_factory.mktemp("fails"))


def test_the_proxy_example(tmp_path):
    shown = run("proxy.md", tmp_path)
    assert '"upstreamOutcome":"complete"' in shown
    assert shown.endswith("Hello from the upstream\n")


def test_the_subscriptions_example(tmp_path):
    shown = run("subscriptions.md", tmp_path)
    assert '"type":"wake"' in shown
    assert '[{"item":"tea"}]' in shown
    assert shown.endswith('{"ok":true,"next_wake":false}\n')


def test_the_subscriptions_examples_print_what_they_say(tmp_path):
    follow("".join(examples("docs/subscriptions.md")), tmp_path)


def test_the_braid_example(tmp_path):
    shown = run_script("".join(examples("docs/braid.md")), tmp_path)
    assert 'Version: "2"\nParents: "1"\nContent-Range: json .items[-0:-0]\n' in shown
    assert shown.endswith('{"items":["tea","milk"]}{"items":["tea"]}')


def test_the_prep_example(tmp_path):
    shown = run_script("".join(examples("docs/prep.md")), tmp_path)
    assert all(part in shown for part in ["\n\nHello\n--M", "Method: POST", "\n\n, world\n--D", "Method: DELETE"])
    assert shown.endswith("--\n")


def test_the_commands_example(tmp_path):
    assert run("commands.md", tmp_path).endswith('orders\n{"item":"milk"}\n1\n2\n3\n')


def test_the_commands_examples_print_what_they_say(tmp_path):
    script = "".join(examples("docs/commands.md"))
    # The usual loads of bench would take a minute.
    script = re.sub(" bench +#.*", " bench append-lone --duration 50ms", script).replace("10s", "50ms")
    follow(script, tmp_path)


def test_the_protocol_examples_print_what_they_say(tmp_path):
    script = "".join(examples("PROTOCOL.md"))
    assert script.count(" # → ") > 25
    follow(SERVER + script, tmp_path)


def test_the_operating_examples_print_what_they_say(tmp_path):
    *runnable, systemd, kubernetes = examples("docs/operating.md")
    assert "systemctl" in systemd and "kubectl" in kubernetes
    follow("".join(runnable), tmp_path)


def test_the_readme_examples(tmp_path):
    build, curl, commands = examples("README.md")
    serve = build.split("#")[0].replace("cargo run --release --", "durable-streams")
    *requests, tail = curl.splitlines(keepends=True)
    requests[-2] = re.sub("#.*", '# → [{"text":"hello"},{"text":"and"},{"text":"more"}]', requests[-2])
    requests[-1] = re.sub("#.*", '# → [{"text":"and"},{"text":"more"}]', requests[-1])
    # tests/installs runs the installation, and the usual loads of bench would take a minute.
    commands = re.sub("cargo install.*", "", commands)
    commands = re.sub(" bench .*", " bench append-lone --duration 50ms # → append-lone", commands)
    script = f"""{in_background(serve)}{"".join(requests)}
        {tail.split("#")[0]} >tailed &
        printed upToDate tailed; curl $URL --json '"live"'; printed 'data:["live"]' tailed
        {commands}
        durable-streams read build/42 | paste -s -d , # → 1,2,3
    """
    follow(script, tmp_path)


@pytest.mark.parametrize("heading", ["The server's token", "JWTs"])
def test_the_access_examples(tmp_path, heading):
    follow("".join(examples("docs/access.md", heading)), tmp_path)


def test_the_identity_provider_example(tmp_path, provider):
    def encoded(data):
        return base64.urlsafe_b64encode(data).decode().rstrip("=")

    key, message = tmp_path / "key.pem", tmp_path / "message"
    openssl("genpkey", "-algorithm", "ed25519", "-out", key)
    public = encoded(openssl("pkey", "-in", key, "-pubout", "-outform", "DER")[-32:])
    provider.body = json.dumps({"keys": [{"kty": "OKP", "crv": "Ed25519", "kid": "k", "x": public}]}).encode()
    claims = {"iss": f"{provider.origin}/oauth2/default", "aud": "api://default", "scp": ["write:a"], "exp": 2**32}
    message.write_text(".".join(encoded(json.dumps(part).encode()) for part in [{"alg": "EdDSA", "kid": "k"}, claims]))
    token = f"{message.read_text()}.{encoded(openssl('pkeyutl', '-sign', '-rawin', '-inkey', key, '-in', message))}"

    [example] = examples("docs/access.md", "Identity providers")
    script = f"""{in_background(example.replace("https://example.okta.com", provider.origin))}
        durable-streams create a
        curl -s "$DS_URL/v1/stream/a?token=$DS_TOKEN" # → INSUFFICIENT_SCOPE
    """
    follow(script, tmp_path, DS_TOKEN=token)


def test_the_cdn_example(tmp_path):
    [example] = examples("docs/cdn.md")
    script = f"""echo secret >token\n{in_background(example)}
        curl -si -X PUT $DS_URL/v1/stream/a -H 'Authorization: Bearer secret' # → https://streams.example.com/v1/stream/a
    """
    follow(script, tmp_path)


def test_flags_and_variables_do_the_same(tmp_path):
    [example] = examples("docs/deployment.md", "Flags and signals")
    flags, variables = map(in_background, example.splitlines())
    check = "curl -s $DS_URL/metrics # → cache_limit_bytes 67108864\n"
    write, read = "durable-streams append a --data kept\n", "durable-streams read a # → kept\n"
    follow(flags + check + write + STOP + variables + check + read, tmp_path)


def test_the_probes_example(tmp_path):
    follow(SERVER + "".join(examples("docs/deployment.md", "Probes, metrics and logs")), tmp_path)


def test_the_tls_examples(tmp_path):
    [self_signed] = examples("docs/deployment.md", "A self-signed certificate")
    [public] = examples("docs/deployment.md", "TLS")
    [upstream] = examples("docs/proxy.md", "An upstream with a private certificate")
    script = f"""{self_signed}{STOP}
        echo secret >token
        {in_background(public.replace("--host ::", "--host 127.0.0.1"))}
        SSL_CERT_FILE=chain.pem durable-streams create a --url https://127.0.0.1:4437 --token secret
        {STOP}
        {upstream}
    """
    follow(script, tmp_path)


@pytest.mark.parametrize(
    ("right", "wrong", "trusted", "error", "advice"),
    [
        ("CA:FALSE", "CA:TRUE", "chain.pem", "CaUsedAsEndEntity", "basicConstraints=critical,CA:FALSE"),
        ("DNS:localhost", "DNS:other.test", "chain.pem", "not valid for name", "-addext subjectAltName"),
        ("", "", None, "UnknownIssuer", "set SSL_CERT_FILE to"),
        ("", "", "rsa.pem", "BadSignature", "SSL_CERT_FILE has neither"),
        ("", "", "ed25519.pem", "AlgorithmForPublicKey", "SSL_CERT_FILE has neither"),
        ("", "", "missing.pem", "No CA certificates were loaded", ""),
    ],
)
def test_an_untrusted_certificate_gets_advice_that_fits(tmp_path, right, wrong, trusted, error, advice):
    [example] = examples("docs/deployment.md", "A self-signed certificate")
    assert f"`{error}`" in (REPOSITORY / "docs/deployment.md").read_text()
    # These stand for an earlier certificate of the same name.
    if trusted in ("rsa.pem", "ed25519.pem"):
        files = ["-keyout", tmp_path / "old.key", "-out", tmp_path / trusted]
        openssl("req", "-x509", "-newkey", Path(trusted).stem, "-nodes", "-subj", "/CN=streams", *files)
    trust = f"SSL_CERT_FILE={trusted} " if trusted else ""
    script = f"""{example.replace(right, wrong).split("SSL_CERT_FILE")[0]}
        {trust}durable-streams --port 8443 --auth-token t --proxy-allow https://localhost:4437 &
        {trust}durable-streams ls --url https://localhost:4437 2>command || true
        curl -s -X POST localhost:8443/v1/proxy -H 'Authorization: Bearer t' -o proxy -w '%{{http_code}}' \\
          -H 'Upstream-URL: https://localhost:4437/healthz' -H 'Upstream-Method: GET' # → 502
    """
    follow(script, tmp_path)
    for message in [(tmp_path / caller).read_text() for caller in ["command", "proxy"]]:
        assert error in message and message.count(advice or error) == 1
        # Advice to set it would go in a circle if it is set already.
        assert ("set SSL_CERT_FILE" in message) == (trusted is None)


def test_the_example_of_running_responses(tmp_path):
    [example] = examples("docs/proxy.md", "Seeing what is running")
    follow(f"durable-streams --auth-token t --proxy-allow http://127.0.0.1:8000 &\n{example}", tmp_path, TOKEN="t")


def test_the_chat_example_starts_as_documented(checkout):
    [example] = examples("docs/proxy.md", "A chat that survives a reload")
    script = f"""{in_background(example)}
        listening $PORT
        curl -s "$(curl -s 127.0.0.1:$PORT/ask -d why)&offset=-1&live=long-poll" # → You
    """
    follow(script, checkout)


def test_the_production_proxy_attaches_the_key_and_strips_cookies(tmp_path, provider):
    [example] = examples("docs/proxy.md", "In production")
    example = example.replace("https://api.openai.com", provider.origin).replace("=...", "=the-providers-key")
    script = f"""openssl rand -hex 32 >secret\n{in_background(example)}
        curl -si -X POST "$DS_URL/v1/proxy?secret=$(durable-streams token --jwt-secret-file secret --scope proxy)" \\
          -H 'Upstream-URL: {provider.origin}/v1/chat/completions' -H 'Upstream-Method: GET' -b a=b # → 201 Created
    """
    follow(script, tmp_path)
    assert [(sent["authorization"], sent["cookie"]) for sent in provider.requests] == [
        ("Bearer the-providers-key", None)
    ]


def test_the_storage_examples(tmp_path):
    serve, backup, restore, check = examples("docs/storage.md")
    script = f"""{in_background(serve)}
        durable-streams append a --data early
        {backup}
        durable-streams append a --data late
        {STOP}{check}{in_background(restore)}
        echo "<$(durable-streams read a)>" # → <early>
    """
    follow(script, tmp_path)


def test_a_folder_as_the_bucket(tmp_path):
    follow(examples("docs/object-storage.md")[1], tmp_path)


@pytest.mark.skipif("S3_ENDPOINT" not in os.environ, reason="tests/with-s3 starts the S3 server")
def test_the_s3_examples(tmp_path):
    serve, _, check = examples("docs/object-storage.md")
    serve = in_background(serve.replace("…", os.environ["S3_KEY_ID"], 1).replace("…", os.environ["S3_SECRET"], 1))
    script = f"""{serve}
        durable-streams append a --data kept
        {STOP}{check}
        rm -r data
        {serve}
        durable-streams read a # → kept
    """
    script = script.replace("s3://bucket/prefix", f"s3://streams/{uuid.uuid4()}")
    follow(script, tmp_path, AWS_ENDPOINT_URL=os.environ["S3_ENDPOINT"])


def test_the_cluster_example_and_moving_data_there_and_back(checkout):
    there, back = (code.replace("nats://a:", "nats://127.0.0.1:") for code in examples("docs/moving-data.md"))
    script = f"""durable-streams --data-dir data &
        for name in orders chat/1 other; do durable-streams append $name --data "in $name"; done
        {STOP}{one_node()}{there}
        durable-streams read other # → in other
        {STOP}{back}
        durable-streams import some.archive --data-dir some
        durable-streams --data-dir some &
        echo "<$(durable-streams ls | paste -s -d ,)>" # → <chat/1,orders>
    """
    follow(script, checkout)


def prose(page):
    return FENCED.sub("", page.read_text())


def anchors(page):
    """The anchors that GitHub gives a page's headings."""
    found = []
    for heading in re.findall(r"^#+ (.*)", prose(page), re.MULTILINE):
        words = re.sub(r"\]\([^)]*\)", "", heading).lower()
        found.append(re.sub(r"[^\w -]", "", words).replace(" ", "-"))
    return {f"{name}-{n}" if n else name for name in found for n in range(found.count(name))}


def test_the_readme_lists_every_page():
    table = (REPOSITORY / "README.md").read_text().split("## Documentation")[1]
    assert [page.name for page in REPOSITORY.glob("docs/*.md") if f"](docs/{page.name})" not in table] == []


def test_every_relative_link_resolves():
    pages = []
    for folder, folders, files in os.walk(REPOSITORY):
        folders[:] = set(folders) - {".git", ".pytest_cache", "node_modules", "target"}
        pages += [Path(folder, name) for name in files if name.endswith(".md")]
    links = [
        (page, link)
        for page in pages
        for link in re.findall(r"\]\(([^)\s]+)", re.sub(r"`[^`]*`", "", prose(page)))
        if not re.match(r"\w+:", link)
    ]

    def resolves(page, link):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        return target.exists() and (not anchor or target.suffix != ".md" or anchor in anchors(target))

    assert len(links) > 100
    assert [f"{page.relative_to(REPOSITORY)}: {link}" for page, link in links if not resolves(page, link)] == []
