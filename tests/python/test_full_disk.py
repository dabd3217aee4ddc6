"""The server on a small file system, mounted where only that process sees it."""

import errno
import random
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from conftest import client_for, eventually

BINARY = {"content-type": "application/octet-stream"}


def piece(number):
    return random.Random(number).randbytes(300_000)


@pytest.fixture
def small_disk(spawn, tmp_path):
    """The prefix that runs a command with the disk mounted, where it is for that command, and where it is for us."""
    mount = tmp_path / "disk"
    mount.mkdir()
    script = f"mount -t tmpfs -o size=96m none {mount} && echo mounted && exec sleep infinity"
    holder, _ = spawn(["unshare", "--map-root-user", "--mount", "sh", "-c", script], lambda log: "mounted" in log)
    within = ["nsenter", "--target", str(holder.pid), "--user", "--mount", "--preserve-credentials"]
    return within, mount, Path(f"/proc/{holder.pid}/root{mount}")


def size_of(folder):
    """The server may remove a file at any moment."""
    total = 0
    for file in folder.iterdir():
        with suppress(FileNotFoundError):
            total += file.stat().st_size
    return total


def append_until_refused(client, names):
    """Returns how many pieces were accepted. They go to the streams in turn."""
    for number in count():
        response = client.post(names[number % len(names)], headers=BINARY, content=piece(number))
        if response.status_code != 204:
            assert (response.status_code, response.json()["error"]) == (507, "STORAGE_FULL")
            return number


def test_deleting_a_stream_frees_a_disk_that_streams_have_filled(serve, small_disk):
    within, mount, _ = small_disk
    with client_for(serve("--data-dir", mount, "--cache-size", "32MiB", within=within).origin) as client:
        for name in ["kept", "deleted"]:
            client.put(name, headers=BINARY).raise_for_status()
        accepted = append_until_refused(client, ["kept", "deleted"])
        assert accepted > 50
        kept = b"".join(piece(number) for number in range(0, accepted, 2))
        assert client.get("kept").content == kept

        assert client.delete("deleted").status_code == 204
        for _ in range(20):
            eventually(lambda: client.post("kept", headers=BINARY, content=piece(0)).status_code == 204)
        assert client.get("kept").content == kept + 20 * piece(0)


def test_deleting_a_small_share_of_every_segment_lets_writes_resume(serve, small_disk):
    within, mount, outside = small_disk
    names = [f"s{number}" for number in range(12)]
    with client_for(serve("--data-dir", mount, "--cache-size", "32MiB", within=within).origin) as client:
        for name in names:
            client.put(name, headers=BINARY).raise_for_status()
        accepted = 0

        def append(name):
            return client.post(name, headers=BINARY, content=piece(0)).status_code == 204

        def is_full():
            """The first refusals pass when a checkpoint empties the log. One that comes after that is final."""
            nonlocal accepted
            before, checkpointed = accepted, size_of(outside / "segments")
            while append(names[accepted % len(names)]):
                accepted += 1
            return accepted == before and checkpointed >= accepted * len(piece(0))

        eventually(is_full)
        assert client.delete(names[0]).status_code == 204
        for _ in range(accepted // len(names) // 4):
            eventually(lambda: append(names[1]))


def test_a_disk_that_others_have_filled_is_read_across_a_restart_and_written_once_there_is_space(serve, small_disk):
    within, mount, outside = small_disk
    server = serve("--data-dir", mount, within=within)
    with client_for(server.origin) as client:
        client.put("s", headers=BINARY).raise_for_status()
        with (outside / "filler").open("wb", buffering=0) as filler, pytest.raises(OSError) as full:
            while True:
                filler.write(bytes(1 << 20))
        assert full.value.errno == errno.ENOSPC
        expected = b"".join(map(piece, range(append_until_refused(client, ["s"]))))
    server.process.kill()
    server.process.wait()

    with client_for(serve("--data-dir", mount, within=within).origin) as client:
        assert client.get("s").content == expected
        (outside / "filler").unlink()
        eventually(lambda: client.post("s", headers=BINARY, content=piece(0)).status_code == 204)
        assert client.get("s").content == expected + piece(0)
