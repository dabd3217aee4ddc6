"""Traces from the real binary, through the collector rotel, which passes them on to a recorder in this process."""

import gzip
import json
import os
import secrets
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.metadata import distribution

import pytest

from conftest import PATIENCE, client_for, documented, eventually, free_port, is_listening
from test_examples import follow

ROTEL = distribution("rotel").locate_file("rotel/rotel-agent")
SERVER_KIND, CLIENT_KIND = 2, 3
ERROR_STATUS = 2
CALLER = "00f067aa0ba902b7"
TOKEN = "secret-token"


def fields(message):
    """A protobuf message's values, by their field's number. Those with a length are left as bytes."""
    found, at = defaultdict(list), 0

    def varint():
        nonlocal at
        value = shift = 0
        while True:
            byte, at = message[at], at + 1
            value, shift = value | (byte & 0x7F) << shift, shift + 7
            if byte < 0x80:
                return value

    while at < len(message):
        number, wire_type = divmod(varint(), 8)
        if wire_type == 0:
            found[number].append(varint())
        else:
            length = varint() if wire_type == 2 else {1: 8, 5: 4}[wire_type]
            found[number].append(message[at : at + length])
            at += length
    return found


def attributes(pairs):
    def decoded(value):
        [[content]] = fields(value).values()
        return content.decode() if isinstance(content, bytes) else content

    return {pair[1][0].decode(): decoded(pair[2][0]) for pair in map(fields, pairs)}


@dataclass
class Span:
    trace: str
    id: str
    parent: str
    name: str
    kind: int
    attributes: dict
    has_failed: bool
    service: str


def spans_of(export):
    """The numbers are those of OTLP's trace.proto."""
    for group in map(fields, fields(export)[1]):
        service = attributes(fields(group[1][0])[1])["service.name"]
        for span in (fields(span) for scope in group[2] for span in fields(scope)[2]):
            trace, own, parent = (b"".join(span[number]).hex() for number in [1, 2, 4])
            has_failed = fields(b"".join(span[15]))[3] == [ERROR_STATUS]
            yield Span(trace, own, parent, span[5][0].decode(), span[6][0], attributes(span[9]), has_failed, service)


@contextmanager
def recorder(answer=b""):
    """An HTTP server that keeps the headers and body of each POST. It fails those to /fail, and never answers /hang."""
    has_ended = threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.requests.append((self.headers, self.rfile.read(int(self.headers.get("content-length", 0)))))
            if self.path == "/hang":
                has_ended.wait(PATIENCE)
                return
            self.send_response(503 if self.path == "/fail" else 200)
            self.send_header("content-length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.origin = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield server
        finally:
            has_ended.set()
            server.shutdown()


@dataclass
class Collector:
    port: int
    requests: list

    def exports(self):
        return [gzip.decompress(body) for _, body in list(self.requests)]

    def spans(self, trace=None):
        return [span for export in self.exports() for span in spans_of(export) if trace in (None, span.trace)]

    def await_span(self, trace, kind=SERVER_KIND):
        return eventually(lambda: next((span for span in self.spans(trace) if span.kind == kind), None))


@pytest.fixture
def backend():
    with recorder() as server:
        yield server


@pytest.fixture
def peer():
    """Stands in for a proxy's upstream, or for a webhook."""
    with recorder(b'{"done": true, "note": "secret-answer"}') as server:
        yield server


@pytest.fixture
def collector(backend, spawn):
    port = free_port()
    flags = {
        "--otlp-http-endpoint": f"127.0.0.1:{port}",
        "--otlp-grpc-endpoint": "127.0.0.1:0",
        "--exporter": "otlp",
        "--otlp-exporter-endpoint": backend.origin,
        "--otlp-exporter-protocol": "http",
        "--batch-timeout": "10ms",
    }
    # No variable of the machine may give it another destination.
    command = ["env", "-i", ROTEL, "start", *(f"{flag}={value}" for flag, value in flags.items())]
    process, _ = spawn(command, lambda _: is_listening(port))
    yield Collector(port, backend.requests)
    process.kill()


@pytest.fixture
def traced(collector, serve, monkeypatch):
    """Starts a server that exports to the collector. Keywords are further variables."""
    for name in [name for name in os.environ if name.startswith("OTEL_") or name.upper().endswith("_PROXY")]:
        monkeypatch.delenv(name)

    def traced(*flags, **variables):
        usual = {"OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{collector.port}", "OTEL_BSP_SCHEDULE_DELAY": 10}
        return serve(*flags, within=["env", *(f"{name}={value}" for name, value in (usual | variables).items())])

    return traced


def new_trace(flags="01"):
    trace = secrets.token_hex(16)
    return trace, {"traceparent": f"00-{trace}-{CALLER}-{flags}"}


def proxy_flags(upstream):
    return ["--auth-token", TOKEN, "--proxy-allow", f"{upstream.origin}/**"]


def call_upstream(client, url, headers, **options):
    headers = {"upstream-url": url, "upstream-method": "POST", **headers}
    return client.post(client.base_url.join("/v1/proxy"), params={"secret": TOKEN}, headers=headers, **options)


def subscribe(client, url, **settings):
    spec = {"type": "webhook", "pattern": "orders/*", "webhook": {"url": url}, **settings}
    client.put("__ds/subscriptions/billing", json=spec).raise_for_status()


@pytest.mark.parametrize(
    "variables",
    [
        {},
        {"OTEL_EXPORTER_OTLP_PROTOCOL": "http/json", "OTEL_SERVICE_NAME": "streams-eu"},
        {"OTEL_EXPORTER_OTLP_PROTOCOL": "http/protobuf", "OTEL_EXPORTER_OTLP_COMPRESSION": "gzip"},
    ],
    ids=["default", "json", "gzip"],
)
def test_a_request_joins_its_callers_trace(traced, collector, variables):
    trace, headers = new_trace()
    with client_for(traced(**variables).origin) as client:
        client.put("orders/1", headers=headers).raise_for_status()
    span = collector.await_span(trace)
    assert (span.name, span.parent, span.has_failed) == ("PUT create", CALLER, False)
    assert span.service == variables.get("OTEL_SERVICE_NAME", "durable-streams")
    expected = {"http.request.method": "PUT", "url.path": "/v1/stream/orders/1", "http.response.status_code": 201}
    assert expected.items() <= span.attributes.items()


def test_a_request_without_a_valid_traceparent_starts_a_trace_and_an_unsampled_one_has_no_span(traced, collector):
    unsampled, headers = new_trace(flags="00")
    with client_for(traced().origin) as client:
        for sent in [headers, {}, {"traceparent": "nonsense"}]:
            assert client.get("missing", headers=sent).status_code == 404
    first, second = eventually(lambda: len(spans := collector.spans()) >= 2 and spans)
    assert len({first.trace, second.trace, unsampled}) == 3
    assert [(span.parent, span.has_failed) for span in [first, second]] == [("", False)] * 2


@pytest.mark.parametrize(("path", "status"), [("/ok", 200), ("/fail", 503)])
def test_a_trace_continues_into_the_upstream(traced, collector, peer, path, status):
    trace, headers = new_trace()
    with client_for(traced(*proxy_flags(peer)).origin) as client:
        call_upstream(client, peer.origin + path, headers | {"tracestate": "vendor=1"})
    request, call = collector.await_span(trace), collector.await_span(trace, CLIENT_KIND)
    assert (request.parent, call.parent, call.has_failed) == (CALLER, request.id, status == 503)
    assert (call.attributes["server.port"], call.attributes["http.response.status_code"]) == (peer.server_port, status)
    [(sent, _)] = peer.requests
    assert (sent.get_all("traceparent"), sent.get_all("tracestate")) == ([f"00-{trace}-{call.id}-01"], ["vendor=1"])


def test_the_trace_of_an_append_continues_into_the_webhook(traced, collector, peer):
    trace, headers = new_trace()
    with client_for(traced("--webhook-allow-localhost").origin) as client:
        subscribe(client, f"{peer.origin}/hook")
        client.put("orders/1", json=[]).raise_for_status()
        client.post("orders/1", json={"item": "tea"}, headers=headers).raise_for_status()
    append, call = collector.await_span(trace), collector.await_span(trace, CLIENT_KIND)
    assert (append.name, call.parent, call.has_failed) == ("POST append", append.id, False)
    [(sent, _)] = peer.requests
    assert (sent["traceparent"], sent["tracestate"]) == (f"00-{trace}-{call.id}-01", None)


def test_a_call_that_times_out_has_a_failed_span(traced, collector, peer):
    trace, headers = new_trace()
    with client_for(traced(*proxy_flags(peer), "--proxy-header-timeout", "100ms").origin) as client:
        assert call_upstream(client, f"{peer.origin}/hang", headers).status_code == 504
    spans = [collector.await_span(trace), collector.await_span(trace, CLIENT_KIND)]
    assert [(span.has_failed, span.attributes["error.type"]) for span in spans] == [(True, "504"), (True, "no_answer")]


def test_the_operator_can_keep_a_trace_from_the_upstream(traced, collector, peer):
    trace, headers = new_trace()
    with client_for(traced(*proxy_flags(peer), "--proxy-strip-header", "trace*").origin) as client:
        call_upstream(client, f"{peer.origin}/ok", headers | {"tracestate": "vendor=1"}).raise_for_status()
    assert [(sent["traceparent"], sent["tracestate"]) for sent, _ in peer.requests] == [(None, None)]
    assert not collector.await_span(trace, CLIENT_KIND).has_failed


def test_no_span_holds_a_token_or_a_body(traced, collector, peer):
    server = traced(*proxy_flags(peer), "--webhook-allow-localhost")
    with client_for(server.origin, headers={"authorization": f"Bearer {TOKEN}", "cookie": "a=secret"}) as client:
        subscribe(client, f"{peer.origin}/secret-path?key=secret-key")
        client.put("orders/1", json={"item": "secret-body"}).raise_for_status()
        assert client.post("orders/1", content="secret-fault", headers={"content-type": "application/json"}).is_error
        [(_, wake)] = eventually(lambda: list(peer.requests))
        headers = {"upstream-authorization": "Bearer secret-upstream"}
        url = f"{peer.origin}/secret-path?key=secret-key"
        proxied = call_upstream(client, url, headers, content="secret-prompt")
        signed = proxied.raise_for_status().headers["location"]
    with client_for(server.origin) as client:
        assert "secret-body" in client.get("orders/1", params={"token": TOKEN}).text
        assert client.get("orders/1", headers={"authorization": "Bearer secret-wrong"}).status_code == 401
        client.get(signed).raise_for_status()

    # Seven requests, and two calls.
    eventually(lambda: len(collector.spans()) == 9)
    exported = b"".join(collector.exports())
    assert b"/v1/stream/orders/1" in exported
    for secret in ["secret", signed.split("signature=")[1].split("&")[0], json.loads(wake)["callback_token"]]:
        assert secret.encode() not in exported


@pytest.mark.parametrize(
    "variables",
    [
        {"OTEL_EXPORTER_OTLP_ENDPOINT": ""},
        {"OTEL_SDK_DISABLED": "true"},
        {"OTEL_TRACES_EXPORTER": "none"},
        {"OTEL_EXPORTER_OTLP_PROTOCOL": "grpc"},
    ],
    ids=["unset", "disabled", "none", "grpc"],
)
def test_while_traces_are_off_the_callers_traceparent_is_passed_on_unchanged(traced, peer, variables):
    _, headers = new_trace()
    with client_for(traced(*proxy_flags(peer), **variables).origin) as client:
        call_upstream(client, f"{peer.origin}/ok", headers).raise_for_status()
    assert [sent["traceparent"] for sent, _ in peer.requests] == [headers["traceparent"]]


def test_a_collector_that_hangs_holds_up_neither_requests_nor_the_stop(traced, peer):
    server = traced(OTEL_EXPORTER_OTLP_TRACES_ENDPOINT=f"{peer.origin}/hang", OTEL_EXPORTER_OTLP_TIMEOUT=600_000)
    with client_for(server.origin) as client:
        client.put("first").raise_for_status()
        eventually(lambda: peer.requests)
        client.put("second").raise_for_status()
    server.process.terminate()
    assert server.process.wait(PATIENCE) == 0


def test_the_default_protocol_is_protobuf(traced, peer):
    with client_for(traced(OTEL_EXPORTER_OTLP_ENDPOINT=peer.origin).origin) as client:
        client.put("orders").raise_for_status()
    [(sent, export)] = eventually(lambda: list(peer.requests))
    assert sent["content-type"] == "application/x-protobuf"
    assert [span.name for span in spans_of(export)] == ["PUT create"]


def test_an_empty_variable_for_traces_hides_no_general_one(traced, peer):
    variables = {"OTEL_EXPORTER_OTLP_HEADERS": "api-key=a%20b", "OTEL_EXPORTER_OTLP_TRACES_HEADERS": ""}
    with client_for(traced(OTEL_EXPORTER_OTLP_ENDPOINT=peer.origin, **variables).origin) as client:
        client.put("orders").raise_for_status()
    [(sent, _)] = eventually(lambda: list(peer.requests))
    assert sent["api-key"] == "a b"


def test_several_headers_of_trace_state_are_all_passed_on(traced, peer):
    _, headers = new_trace()
    with client_for(traced(*proxy_flags(peer)).origin) as client:
        call_upstream(client, f"{peer.origin}/ok", {**headers, "tracestate": "a=1", "TraceState": "b=2"})
    assert [sent["tracestate"] for sent, _ in peer.requests] == ["a=1,b=2"]


def test_the_documented_example(collector, tmp_path):
    example = documented("sh", "tracing.md").replace("localhost:4318", f"127.0.0.1:{collector.port}")
    # The server runs until the span is there, since on a busy machine its last export could be too late.
    exported = tmp_path / "exported"
    with ThreadPoolExecutor() as pool:
        script = f"{example}printed done {exported}"
        running = pool.submit(follow, script, tmp_path, OTEL_BSP_SCHEDULE_DELAY="10")
        eventually(lambda: running.done() or collector.spans())
        exported.write_text("done")
        running.result()
    assert collector.await_span("4bf92f3577b34da6a3ce929d0e0e4736").name == "PUT create"
