"""The protocol authors' Python client."""

import sys

import pytest
from durable_streams import DurableStream, stream

from conftest import documented


@pytest.mark.parametrize("live", ["long-poll", "sse"])
def test_it_writes_catches_up_and_tails(serve, tmp_path, live):
    url = f"{serve('--data-dir', tmp_path / 'data').origin}/v1/stream/chat"
    with DurableStream.create(url, content_type="application/json", ttl_seconds=600) as handle:
        handle.append({"n": 1})
        with stream(url, live=False) as response:
            assert response.read_json() == [{"n": 1}]
            saved = response.offset

        handle.append({"n": 2})
        with stream(url, offset=saved, live=live) as response:
            messages = response.iter_json()
            assert next(messages) == {"n": 2}
            handle.append({"n": " three\n€"})
            assert next(messages) == {"n": " three\n€"}


def test_the_documented_example_prints_what_it_wrote(serve, spawn):
    example = documented("python", "clients.md").replace("http://localhost:4437", serve().origin)
    spawn([sys.executable, "-u", "-c", example], lambda output: output == "{'text': 'hello'}\n")


def test_it_carries_any_bytes(serve):
    url = f"{serve().origin}/v1/stream/bytes"
    with DurableStream.create(url, content_type="application/octet-stream") as handle:
        handle.append(bytes(range(256)))
    with stream(url, live=False) as response:
        assert response.read_bytes() == bytes(range(256))
