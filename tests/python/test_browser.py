"""The server as Chromium uses it."""

import os
import queue
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from conftest import PATIENCE, client_for

# Resolves no name, so that it reaches nothing but this machine.
QUIET = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.fixture
def chromium(tmp_path):
    sandbox = ["--no-sandbox"] if os.geteuid() == 0 else []
    return ["chromium", *QUIET, *sandbox, "--ignore-certificate-errors", f"--user-data-dir={tmp_path}/profile"]


@pytest.fixture
def run_page(chromium, spawn):
    """Runs the body of an async function in a page of another origin, and returns its result as text."""

    def run_page(body):
        results = queue.Queue()
        report = "(result) => fetch('/', {method: 'POST', body: String(result)})"
        page = f"<script>const report = {report}; (async () => {{ {body} }})().then(report, report)</script>"

        class Site(BaseHTTPRequestHandler):
            def do_GET(self):
                self.wfile.write(f"HTTP/1.0 200 OK\r\ncontent-type: text/html\r\n\r\n{page}".encode())

            def do_POST(self):
                results.put(self.rfile.read(int(self.headers["content-length"])).decode())

        with ThreadingHTTPServer(("127.0.0.1", 0), Site) as site:
            threading.Thread(target=site.serve_forever, daemon=True).start()
            try:
                spawn([*chromium, "--remote-debugging-port=0", f"http://127.0.0.1:{site.server_port}/"], lambda _: True)
                return results.get(timeout=PATIENCE)
            finally:
                site.shutdown()

    return run_page


def test_a_page_tails_200_streams_over_http2(serve, run_page, tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test", "-keyout", key, "-out", cert]
    subprocess.run(["openssl", *request], check=True, capture_output=True)
    server = serve("--tls-cert", cert, "--tls-key", key, "--auth-token", "root", "--sse-lifetime", "1h")
    result = run_page(f"""
        const headers = {{ authorization: "Bearer root", "content-type": "text/plain" }};
        const next = (source, type) => new Promise((resolve) => source.addEventListener(type, resolve));
        const urls = Array.from({{ length: 200 }}, (_, n) => `{server.origin}/v1/stream/s${{n}}`);
        await Promise.all(urls.map((url) => fetch(url, {{ method: "PUT", headers }})));
        const sources = urls.map((url) => new EventSource(`${{url}}?offset=now&live=sse&token=root`));
        await Promise.all(sources.map((source) => next(source, "control")));
        const events = sources.map((source) => next(source, "data"));
        await Promise.all(urls.map((url, n) => fetch(url, {{ method: "POST", headers, body: ` ${{n}}` }})));
        return (await Promise.all(events)).map((event) => event.data).join("");
    """)
    assert result == "".join(f" {number}" for number in range(200))


def test_a_bare_event_source_resumes_without_a_gap(serve, run_page):
    server = serve("--sse-lifetime", "200ms")
    result = run_page(f"""
        const url = "{server.origin}/v1/stream/s";
        await fetch(url, {{ method: "PUT", body: "before" }});
        const source = new EventSource(`${{url}}?offset=now&live=sse`);
        let text = "", breaks = 0;
        source.addEventListener("data", (event) => (text += event.data));
        source.addEventListener("error", () => {{
            const headers = {{ "stream-closed": ++breaks === 2 }};
            fetch(url, {{ method: "POST", headers, body: `while away ${{breaks}};` }});
        }});
        await new Promise((resolve) => source.addEventListener("control", (event) => {{
            if (JSON.parse(event.data).streamClosed) resolve();
        }}));
        return text;
    """)
    assert result == "while away 1;while away 2;"


@pytest.mark.parametrize("content_type", ["text/html", "image/svg+xml"])
def test_an_opened_stream_runs_no_script(serve, chromium, content_type):
    script = "<script>document.getElementById('t').textContent = 'it ' + 'ran'</script>"
    document = f'<svg xmlns="http://www.w3.org/2000/svg"><text id="t">inert</text>{script}</svg>'
    origin = serve().origin
    with client_for(origin) as client:
        client.put("s", headers={"content-type": content_type}, content=document).raise_for_status()
    command = [*chromium, "--dump-dom", f"{origin}/v1/stream/s"]
    shown = subprocess.run(command, check=True, capture_output=True, text=True, timeout=PATIENCE).stdout
    assert ">inert<" in shown
    assert "it ran" not in shown
