"""The server behind nginx."""

from conftest import client_for

TEXT = {"content-type": "text/plain"}


def test_sse_passes_default_settings_at_once_and_outlasts_90_idle_seconds(serve, nginx):
    server = serve("--sse-lifetime", "1h")
    port = nginx(f"server {{ listen 127.0.0.1:PORT; location / {{ proxy_pass {server.origin}; }} }}")
    with client_for(f"http://127.0.0.1:{port}") as client:
        client.put("s", headers=TEXT).raise_for_status()
        with client.stream("GET", "s?offset=-1&live=sse") as response:
            lines = response.iter_lines()

            def comments_before(wanted):
                comments = 0
                while (line := next(lines)) != wanted:
                    comments += line == ":"
                return comments

            client.post("s", headers=TEXT, content="first").raise_for_status()
            assert comments_before("data:first") == 0
            # One comes every 15 seconds, and nginx gives up after 60 without a byte.
            for _ in range(6):
                comments_before(":")
            client.post("s", headers=TEXT, content="last").raise_for_status()
            assert comments_before("data:last") == 0
