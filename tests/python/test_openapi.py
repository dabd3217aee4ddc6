"""The OpenAPI description that the server serves, checked against that server with schemathesis.

Requests that are generated from nothing would nearly all get 400 or 404. So a tour of valid requests first reaches every
described success, and its requests are then sent again with some of their parts replaced by generated ones.
"""

import copy
import json
import math
import queue
import random
import threading
from collections import Counter, defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import hypothesis
import jsonschema
import pytest
import requests
import schemathesis
from hypothesis.configuration import set_hypothesis_home_dir
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.core import NOT_SET
from schemathesis.core.failures import FailureGroup
from schemathesis.specs.openapi import checks

from conftest import PATIENCE, eventually

SEED = 1
GENERATED = {GenerationMode.POSITIVE: 18, GenerationMode.NEGATIVE: 6}
ROUNDS = 6
VARIATIONS = 6
JSON = "application/json"
TOKEN = "the-token-of-the-server-under-test"
CONFORMANCE = [
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_headers_conformance,
    checks.response_schema_conformance,
]
# These mean what they mean anywhere in HTTP, so the description leaves them out.
ORDINARY_HEADERS = {
    *("date", "connection", "transfer-encoding", "content-length", "content-type", "last-modified"),
    *("cache-control", "vary"),
    *("x-content-type-options", "x-accel-buffering", "content-security-policy", "cross-origin-resource-policy"),
    *("access-control-allow-origin", "access-control-expose-headers"),
}
METHODS = {"get", "head", "put", "post", "patch", "delete"}


class Mock(BaseHTTPRequestHandler):
    """Stands in for the proxy's upstream and for every webhook."""

    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path == "/webhook":
            self.server.calls.put((self.headers, json.loads(body)))
        self.send_response(500 if self.path == "/broken" else 200)
        self.send_header("Content-Type", "text/plain")
        if self.path == "/broken":
            self.send_header("Retry-After", "1")
        self.end_headers()
        self.wfile.write(b"Hello")
        if self.path == "/endless":
            self.server.is_over.wait()

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = answer

    def log_message(self, *_):
        pass


def closed(schema):
    """A copy that refuses the fields that it does not name. Clients get the open one, so that fields can be added."""
    if isinstance(schema, list):
        return [closed(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    result = {key: closed(value) for key, value in schema.items()}
    return {**result, "unevaluatedProperties": False} if "properties" in schema else result


class Api:
    """Sends requests, and checks each response against a description."""

    def __init__(self, origin, mock):
        self.origin, self.mock, self.mock_origin = origin, mock, f"http://127.0.0.1:{mock.server_port}"
        self.session = requests.Session()
        self.session.trust_env = False
        self.statuses = defaultdict(set)
        self.expect(self.session.get(f"{origin}/v1/stream/__ds/openapi.json", timeout=PATIENCE).json())

    def expect(self, description):
        self.description, strict = description, closed(description)
        # This one is a part of others, so it is closed where it is used.
        schemas = strict["components"]["schemas"]
        del schemas["SubscriptionBase"]["unevaluatedProperties"]
        schemas["SubscriptionPage"]["properties"]["subscriptions"]["items"]["unevaluatedProperties"] = False
        config = schemathesis.Config.from_dict({"generation": {"with-security-parameters": False}})
        self.strict, self.schema = strict, schemathesis.openapi.from_dict(strict, config=config)
        operations = [result.ok() for result in self.schema.get_all_operations()]
        self.operations = {operation.definition.raw["operationId"]: operation for operation in operations}

    def resolve(self, item):
        *_, kind, name = item.get("$ref", "/").split("/")
        return self.description["components"][kind][name] if name else item

    def assert_fits(self, name, value):
        schema = {"$ref": f"#/components/schemas/{name}", "components": self.strict["components"]}
        jsonschema.Draft202012Validator(schema).validate(value)

    def pinned(self, case):
        """Points every URL that the server could call at the mock."""
        ours = f"{self.mock_origin}/"
        if case.operation is self.operations["proxy"] and not str(case.headers.get("Upstream-URL")).startswith(ours):
            case.headers["Upstream-URL"] = ours
        if case.operation is self.operations["createSubscription"]:
            if not isinstance(case.body, dict):
                case.body = []
            elif case.body.get("webhook") not in (None, {"url": f"{ours}webhook"}):
                case.body = {**case.body, "webhook": {"url": ours}}
        return case

    def send(self, case, may_fail=False):
        request = self.pinned(case).as_transport_kwargs(self.origin)
        request["headers"] = {"Authorization": f"Bearer {TOKEN}", **request["headers"]}
        assert request["url"].startswith(f"{self.origin}/")
        with self.session.request(**request, stream=True, allow_redirects=False, timeout=PATIENCE) as response:
            # A subscription never ends, and PREP takes a second or more, so only their headers are checked.
            if "subscribe" in response.headers or response.headers.get("content-type", "").startswith("multipart/"):
                response.raw.close()
                response._content = b""
            case.validate_response(response, CONFORMANCE if may_fail else [not_a_server_error, *CONFORMANCE])
        definition, status = case.operation.definition.raw, response.status_code
        described = {name.lower() for name in self.resolve(definition["responses"][str(status)]).get("headers", {})}
        undescribed = {name.lower() for name in response.headers} - described - ORDINARY_HEADERS
        assert not undescribed, f"Undescribed headers in the {status} for {request}"
        self.statuses[definition["operationId"]].add(status)
        return response


@pytest.fixture
def api(serve, tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Mock) as mock:
        mock.calls, mock.is_over = queue.Queue(), threading.Event()
        threading.Thread(target=mock.serve_forever, args=[0.02], daemon=True).start()
        server = serve(
            *("--auth-token", TOKEN, "--long-poll-timeout", "10ms", "--sse-lifetime", "10ms"),
            *("--proxy-allow", f"http://127.0.0.1:{mock.server_port}/**", "--webhook-allow-localhost"),
        )
        api = Api(server.origin, mock)
        yield api
        api.session.close()
        mock.is_over.set()
        mock.shutdown()


class Tour:
    """Uses every operation on names of its own, and keeps the requests."""

    def __init__(self, api, folder):
        self.api, self.folder, self.cases = api, folder, []
        for part in [self.streams, self.documents, self.subscriptions, self.proxy, self.server]:
            part()

    def ask(self, status, operation, path=None, headers=None, body=NOT_SET, media_type=JSON, **query):
        path = {"name": f"{self.folder}/{path}"} if isinstance(path, str) else path
        media_type = None if body is NOT_SET else media_type
        operation = self.api.operations[operation]
        case = operation.Case(path_parameters=path, headers=headers, query=query, body=body, media_type=media_type)
        described = {parameter.name for parameter in operation.iter_parameters()}
        assert {*query, *(headers or {})} <= described | {"Authorization", "expires", "signature"}
        response = self.api.send(case, may_fail=status >= 500)
        assert response.status_code == status, response.text
        if status < 500:
            self.cases.append(case)
        return response

    def streams(self):
        ask = self.ask
        first = ask(201, "create", "chat", body=["hello"]).headers["Stream-Next-Offset"]
        ask(200, "create", "chat", body=[])
        ask(409, "create", "chat", body="text", media_type="text/plain")
        tail = ask(204, "append", "chat", {"Stream-Seq": "1"}, [{"a": 1}, 2]).headers["Stream-Next-Offset"]
        producer = {"Producer-Id": "p", "Producer-Epoch": "1", "Producer-Seq": "0"}
        ask(200, "append", "chat", producer, ["once"])
        ask(403, "append", "chat", {**producer, "Producer-Epoch": "0"}, ["stale"])
        ask(412, "append", "chat", {"If-Match": f'"{first}"'}, ["late"])
        assert ask(200, "describe", "chat").headers["Stream-Seq"] == "1"
        ask(304, "read", "chat", {"If-None-Match": ask(200, "read", "chat").headers["ETag"]})
        self.api.assert_fits("Records", ask(200, "read", "chat", records="true", limit=2).json())
        ask(200, "read", "chat", last=1, before=tail)
        ask(200, "read", "chat", since="2020-01-01T00:00:00Z", until=tail)
        ask(200, "read", "chat", offset="-1", live="sse")
        ask(204, "read", "chat", offset="now", live="long-poll")
        ask(209, "read", "chat", {"Subscribe": "true", "Heartbeats": "20s"})
        ask(200, "read", "chat", {"Accept-Events": '"prep"'})
        ask(404, "read", "nothing")
        ask(401, "read", "chat", {"Authorization": "Bearer wrong"})
        ask(201, "create", "chat", body={"words": 1}, offset=f"{first}_snapshot")
        ask(307, "read", "chat", offset="snapshot")
        ask(200, "read", "chat", offset=f"{first}_snapshot")
        ask(201, "create", "fork", {"Stream-Forked-From": f"/v1/stream/{self.folder}/chat"})
        ask(200, "describe", "fork", fork_source="true")
        ask(204, "change", "fork", {"Stream-Trim-Before": "now", "Stream-Expires-At": "2999-01-01T00:00:00Z"})
        ask(410, "read", "fork", offset=first)
        settings = {"Stream-TTL": "600", "Stream-Retention-Bytes": "9999", "Stream-Compact-By": "/key"}
        ask(201, "create", "kept/prices", settings, [{"key": 1}, {"key": 1}])
        ask(204, "change", "kept/prices", {"Stream-Trim-Before": "now"})
        ask(200, "read", "kept/prices")
        ask(200, "describe", "kept/prices")
        ask(201, "create", "log", body=b"\xff", media_type="text/plain")
        ask(204, "append", "log", {"Stream-Closed": "true"}, "end", "text/plain")
        self.api.assert_fits("Records", ask(200, "read", "log", records="true").json())
        assert ask(200, "listStreams", prefix=f"{self.folder}/", delimiter="/").json()["prefixes"]
        assert ask(200, "listStreams", limit=1).json()["next"]
        ask(201, "create", "draft")
        ask(204, "delete", "draft")

    def documents(self):
        ask = self.ask
        ask(200, "create", "list", {"Version": '"1"'}, {"items": ["tea"]})
        ask(200, "create", "list", {"Version": '"2"', "Parents": '"1"', "Content-Range": "json .items[-0:-0]"}, ["x"])
        ask(409, "append", "list", {"Version": '"3"', "Parents": '"1"'}, {})
        ask(200, "change", "list", body={"done": True}, media_type="application/merge-patch+json")
        ask(200, "change", "list", body=[{"op": "remove", "path": "/done"}], media_type="application/json-patch+json")
        ask(200, "read", "list", {"Version": '"1"'})
        ask(309, "read", "list", {"Version": '"9"'})
        ask(209, "read", "list", {"Parents": '"1"'})
        ask(304, "describe", "list", {"If-None-Match": ask(200, "describe", "list").headers["ETag"]})
        self.api.assert_fits("History", ask(200, "read", "list", last=9).json())
        ask(200, "create", "text", {"Version": '"me-1"', "Merge-Type": "simpleton", "Peer": "me"}, "Hi", "text/plain")
        ask(209, "read", "text", {"Subscribe": "true", "Merge-Type": "simpleton", "Peer": "you"})
        upload = {"Version-Type": "bytestream", "Current-Version": '"me-9"', "Content-Range": "bytes 0-3/9"}
        ask(200, "create", "file", upload, "1234", "text/plain")
        ask(206, "describe", "file", {"Parents": '"me-0"'})
        ask(416, "describe", "file", {"Parents": '"you-0"'})

    def subscriptions(self):
        ask, folder = self.ask, self.folder
        held, released, hook, broken = ({"id": f"{folder}-{name}"} for name in ["held", "released", "hook", "broken"])
        pull = {"type": "pull-wake", "pattern": f"{folder}/orders/*", "wake_stream": f"{folder}/wakes"}
        webhook = {"type": "webhook", "pattern": pull["pattern"], "webhook": {"url": f"{self.api.mock_origin}/webhook"}}
        lease = {"lease_ttl_ms": 600_000}
        ask(201, "create", "wakes", body=[])
        ask(201, "createSubscription", held, body={**pull, **lease})
        ask(200, "createSubscription", held, body={**pull, **lease})
        ask(201, "createSubscription", released, body={**pull, **lease, "description": "Billing"})
        ask(201, "createSubscription", hook, body={**webhook, **lease})
        ask(201, "createSubscription", broken, body={**pull, "wake_stream": f"{folder}/missing"})
        ask(409, "claim", held, body={"worker": "early"})
        tail = ask(201, "create", "orders/1", body=["tea"]).headers["Stream-Next-Offset"]

        def report(wake, token="token"):
            return {"Authorization": f"Bearer {wake[token]}"}, {key: wake[key] for key in ["wake_id", "generation"]}

        token, wake = report(ask(200, "claim", held, body={"worker": "first"}).json())
        ask(409, "claim", held, body={"worker": "second"})
        ask(200, "ack", held, token, {**wake, "acks": [{"stream": f"{folder}/orders/1", "offset": tail}]})
        ask(401, "ack", held, body=wake)
        ask(204, "release", released, *report(ask(200, "claim", released, body={"worker": "first"}).json()))
        call = {}
        while call.get("subscription_id") != hook["id"]:
            headers, call = self.api.mock.calls.get(timeout=PATIENCE)
        self.api.assert_fits("WebhookCall", call)
        [signature] = self.api.description["webhooks"]["wake"]["post"]["parameters"]
        jsonschema.validate(headers[signature["name"]], signature["schema"])
        ask(200, "callback", hook, *report(call, "callback_token"))
        ask(204, "link", held, body={"streams": [f"{folder}/chat"]})
        ask(200, "getSubscription", held)
        ask(204, "unlink", {**held, "name": f"{folder}/chat"})
        assert len(ask(200, "listSubscriptions", after=folder, limit=4).json()["subscriptions"]) == 4
        ask(204, "deleteSubscription", broken)
        ask(404, "getSubscription", broken)
        ask(200, "getKeys")

    def proxy(self):
        ask = self.ask

        def start(status, path):
            upstream = {"Upstream-URL": f"{self.api.mock_origin}/{path}", "Upstream-Method": "POST"}
            response = ask(status, "proxy", None, upstream, b"Hi", "application/octet-stream")
            location = urlsplit(response.headers.get("Location", ""))
            return {"id": location.path.rpartition("/")[2]}, dict(parse_qsl(location.query))

        start(502, "broken")
        response, signed = start(201, "endless")
        assert ask(200, "listProxied").json()["responses"]
        read = self.api.operations["readProxied"].Case(path_parameters=response)
        eventually(lambda: self.api.send(read).content == b"Hello")
        ask(204, "readProxied", response, offset="now", live="long-poll", **signed)
        ask(204, "abortProxied", response, action="abort", **signed)
        ask(304, "readProxied", response, {"If-None-Match": ask(200, "readProxied", response).headers["ETag"]})
        ask(200, "readProxied", response, records="true")
        ask(200, "readProxied", response, offset="-1", live="sse")
        ask(200, "describeProxied", response)
        ask(204, "deleteProxied", start(201, "hello")[0])

    def server(self):
        for operation in ["health", "readiness", "metrics", "openapi", "console"]:
            self.ask(200, operation)
        self.ask(307, "home")
        for file in ["main.js", "console.css", "icon.svg"]:
            self.ask(200, "consoleFile", {"file": file})


def generate(operation, mode):
    cases = []

    @hypothesis.seed(SEED)
    @hypothesis.settings(
        max_examples=GENERATED[mode],
        database=None,
        deadline=None,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(operation.as_strategy(generation_mode=mode))
    def collect(case):
        cases.append(case)

    collect()
    return cases


def parts_of(cases):
    parts = [
        (place, *part) for case in cases for place in ["headers", "query"] for part in getattr(case, place).items()
    ]
    return parts + [("body", case.media_type, case.body) for case in cases if case.body is not NOT_SET]


def vary(valid, parts, chance):
    """Gives a valid request one or two generated parts, and leaves its path alone."""
    request = {"headers": dict(valid.headers), "query": dict(valid.query), "body": valid.body}
    request["media_type"] = valid.media_type
    for place, key, value in chance.sample(parts, chance.randint(1, 2)):
        if place != "body":
            request[place][key] = value
        elif "subscriptions" in valid.path and isinstance(value, dict) and value:
            field = chance.choice(sorted(value))
            request["body"] = {**valid.body, field: value[field]}
        else:
            request.update(body=value, media_type=key)
    return valid.operation.Case(path_parameters=valid.path_parameters, **request)


def test_the_description_is_openapi(api):
    schemathesis.openapi.from_dict(api.description).validate()
    assert api.description["openapi"].startswith("3.1.")


def test_the_description_has_every_method_of_its_paths(api):
    for path, item in api.description["paths"].items():
        url = api.origin + path.format(name="a", id="a", file="main.js")
        refusal = api.session.request("TRACE", url, headers={"Authorization": f"Bearer {TOKEN}"}, timeout=PATIENCE)
        allowed = METHODS.intersection(refusal.headers["Allow"].lower().split(", "))
        assert (refusal.status_code, allowed - {"head"}) == (405, METHODS.intersection(item) - {"head"}), path


def test_every_described_success_happens_as_described(api):
    Tour(api, "tour")
    for name, operation in api.operations.items():
        successes = {int(status) for status in operation.definition.raw["responses"] if int(status) < 309}
        assert successes <= api.statuses[name], name


def test_generated_requests_get_described_answers(api, tmp_path):
    set_hypothesis_home_dir(tmp_path)
    parts = {}
    for operation in api.operations.values():
        # Nearly any text is a valid name, so a path alone gives nothing to get wrong.
        modes = GENERATED if operation.body or operation.query or operation.headers else [GenerationMode.POSITIVE]
        cases = [case for mode in modes for case in generate(operation, mode)]
        parts[operation.label] = parts_of(cases)
        for case in cases:
            api.send(case)

    chance, successes = random.Random(SEED), Counter()
    for number in range(ROUNDS):
        cases = [case for case in Tour(api, f"round-{number}").cases if parts[case.operation.label]]
        uses = Counter(case.operation.label for case in cases)
        for case in cases:
            label = case.operation.label
            for _ in range(math.ceil(VARIATIONS / uses[label])):
                successes[label] += api.send(vary(case, parts[label], chance)).ok
    # The tour has ended the only wake that could have been released.
    del successes[api.operations["release"].label]
    assert all(successes.values()), successes


def test_a_json_document_before_its_first_version_is_json(api):
    path = {"name": "list"}
    api.send(api.operations["create"].Case(path_parameters=path, headers={"Version": '"1"'}, body={}, media_type=JSON))
    api.send(api.operations["read"].Case(path_parameters=path, headers={"Version": ""}))


@pytest.mark.parametrize(
    ("pointer", "wrong", "complaint"),
    [
        ("paths /v1/stream/{name} put responses 201", None, "Undocumented status code"),
        ("paths /v1/stream/{name} get responses 200 content", {"text/csv": {}}, "Undocumented Content-Type"),
        ("components headers Stream-Next-Offset schema", {"type": "integer"}, "header does not conform"),
        ("paths /v1/stream/{name} put responses 201 headers Location", None, "Undescribed headers"),
        ("components schemas Error properties message", {"type": "integer"}, "Response violates schema"),
        ("components schemas Error properties message", None, "Response violates schema"),
    ],
)
def test_a_wrong_description_fails(api, pointer, wrong, complaint):
    description = parent = copy.deepcopy(api.description)
    *steps, last = pointer.split()
    for step in steps:
        parent = parent[step]
    del parent[last]
    if wrong:
        parent[last] = wrong
    api.expect(description)
    with pytest.raises((FailureGroup, AssertionError)) as failure:
        Tour(api, "tour")
    assert complaint in f"{failure.value} {getattr(failure.value, 'exceptions', '')}"
