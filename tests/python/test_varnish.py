"""The server behind Varnish, configured as docs/deployment.md says."""

import asyncio
import json
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from conftest import PATIENCE, client_for, documented, eventually, free_port, is_listening

ROOT = {"authorization": "Bearer root"}
JSON = {"content-type": "application/json"}


@pytest.fixture
def server(serve):
    return serve("--auth-token", "root", "--public-read", "news/**", "--compress", "--long-poll-timeout", "5s")


@pytest.fixture
def port(server, spawn, tmp_path):
    port, config = free_port(), tmp_path / "streams.vcl"
    config.write_text(documented("vcl").replace("4437", str(server.port)))
    options = ["-F", "-j", "none", "-T", "none", "-s", "malloc,64m", "-n", tmp_path / "varnish"]
    spawn(["varnishd", *options, "-f", config, "-a", f"127.0.0.1:{port}"], lambda _: is_listening(port))
    return port


@pytest.fixture
def client(port):
    with client_for(f"http://127.0.0.1:{port}") as client:
        yield client


def total(server, series):
    with client_for(server.origin) as origin:
        metrics = origin.get(f"{server.origin}/metrics", headers=ROOT).text
    return sum(map(int, re.findall(rf"{series}.*}} (\d+)", metrics)))


def requests_at_origin(server, operation):
    return total(server, f'requests_total{{operation="{operation}"')


class Reader:
    """Long-polls over a connection of its own, as the protocol's clients do."""

    def __init__(self):
        self.messages = []
        self.timeouts = 0

    async def follow(self, port, cursor):
        replies, requests = await asyncio.open_connection("127.0.0.1", port)
        query = f"cursor={cursor}&live=long-poll&offset=-1"
        while True:
            requests.write(f"GET /v1/stream/news/today?{query} HTTP/1.1\r\nhost: cdn\r\n\r\n".encode())
            status, *lines = (await replies.readuntil(b"\r\n\r\n")).decode().lower().strip().split("\r\n")
            headers = dict(line.split(": ", 1) for line in lines)
            if " 204 " in status:
                self.timeouts += 1
            else:
                assert " 200 " in status
                self.messages += json.loads(await replies.readexactly(int(headers["content-length"])))
            if "stream-closed" in headers:
                return requests.close()
            query = f"cursor={headers['stream-cursor']}&live=long-poll&offset={headers['stream-next-offset']}"


def test_500_long_polling_readers_cost_the_origin_under_5_requests_an_append(server, port, client):
    appends = 40
    readers = [Reader() for _ in range(500)]
    client.put("news/today", headers=ROOT | JSON).raise_for_status()

    def write():
        for number in range(appends):
            client.post("news/today", headers=ROOT, json=number).raise_for_status()
            # Sometimes the readers keep up, sometimes they fall behind, and once they all time out.
            if number % 4:
                eventually(lambda number=number: all(len(reader.messages) > number for reader in readers))
            if number == 10:
                before = [reader.timeouts for reader in readers]
                eventually(lambda before=before: all(r.timeouts > b for r, b in zip(readers, before, strict=True)))
        client.post("news/today", headers=ROOT | {"stream-closed": "true"}).raise_for_status()

    async def run():
        # As if they had been following for different lengths of time.
        following = [reader.follow(port, 10**9 + 200 * (number % 4)) for number, reader in enumerate(readers)]
        everybody = asyncio.gather(asyncio.to_thread(write), *following)
        await asyncio.wait_for(everybody, PATIENCE)

    asyncio.run(run())
    assert all(reader.messages == list(range(appends)) for reader in readers)
    polls = requests_at_origin(server, "long_poll")
    print(f"{polls} long-polls reached the origin for {appends} appends")
    assert 0 < polls < 5 * appends


def test_readers_that_wait_from_now_all_get_the_next_message(server, client):
    client.put("news/today", headers=ROOT | JSON).raise_for_status()
    with ThreadPoolExecutor(5) as pool:
        polls = [pool.submit(client.get, "news/today?offset=now&live=long-poll") for _ in range(5)]
        eventually(lambda: total(server, 'live_readers{mode="long_poll"') == 5)
        client.post("news/today", headers=ROOT, json=1).raise_for_status()
        assert [poll.result().json() for poll in polls] == [[1]] * 5


def test_a_repeated_catch_up_does_not_reach_the_origin(server, client):
    messages = ["word"] * 10_000
    client.put("news/today", headers=ROOT, json=messages).raise_for_status()
    for coding in ["gzip", "identity", "gzip"]:
        assert client.get("news/today?offset=-1", headers={"accept-encoding": coding}).json() == messages
    assert requests_at_origin(server, "read") == 1


def test_the_tail_is_never_served_from_the_cache(client):
    tail = client.put("news/today", headers=ROOT, json=[1]).headers["stream-next-offset"]
    assert client.head("news/today").headers["stream-next-offset"] == tail
    assert client.get(f"news/today?offset={tail}").json() == []
    later = client.post("news/today", headers=ROOT, json=2).headers["stream-next-offset"]
    assert client.head("news/today").headers["stream-next-offset"] == later
    assert client.get(f"news/today?offset={tail}").json() == [2]


def test_a_read_with_a_token_does_not_open_the_cache_to_one_without(client):
    client.put("private", headers=ROOT, json=["secret"]).raise_for_status()
    for target in ["private?offset=-1", "private?offset=-1&live=long-poll", "private?offset=now&live=long-poll"]:
        assert client.get(target, headers=ROOT).is_success
        assert client.get(f"{target}&token=root").is_success
        assert client.get(target).status_code == 401


def test_sse_passes_at_once(client):
    client.put("news/today", headers=ROOT | JSON).raise_for_status()
    with client.stream("GET", "news/today?offset=-1&live=sse") as response:
        client.post("news/today", headers=ROOT, json=1).raise_for_status()
        assert next(line for line in response.iter_lines() if line in ("data:[1]", ":")) == "data:[1]"
