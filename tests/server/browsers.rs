use crate::support::*;

const LOCAL: &str = "http://localhost:5173";
const FOREIGN: &str = "https://app.example.com";

async fn admits(server: &Server, origin: &str) -> bool {
    let preflight = server.call("OPTIONS", "s").header("origin", origin).await.is(204);
    preflight.header("access-control-allow-origin").is_some_and(|allowed| allowed == origin || allowed == "*")
}

#[tokio::test]
async fn a_page_on_an_allowed_origin_sees_every_protocol_header() {
    let server = Server::start(&["--long-poll-timeout", "10ms"]);
    let calls = [
        server
            .put("s", BINARY)
            .header("stream-ttl", "600")
            .header("stream-retention-bytes", "99")
            .header("stream-retention-seconds", "99"),
        server.put("t", TEXT).header("stream-expires-at", "2999-01-01T00:00:00Z"),
        server.post("s", BINARY, "x").producer(0, 0),
        server.post("s", BINARY, "x").producer(0, 5),
        server.get("s?offset=-1&live=long-poll"),
        server.call("POST", "s").header("stream-closed", "true"),
        server.get("s?offset=-1&live=sse"),
        server.head("s"),
        server.head("t"),
    ];
    let mut seen = std::collections::BTreeSet::new();
    for call in calls {
        let reply = call.header("origin", LOCAL).await;
        assert_eq!(reply.header("access-control-allow-origin"), Some(LOCAL));
        let exposed: Vec<&str> = reply.header("access-control-expose-headers").unwrap().split(", ").collect();
        let is_ours = |name: &&str| {
            name.starts_with("stream-") || name.starts_with("producer-") || ["etag", "location"].contains(name)
        };
        for name in reply.headers.keys().map(|name| name.as_str()).filter(is_ours) {
            assert!(exposed.contains(&name), "{name}");
            seen.insert(name.to_owned());
        }
    }
    assert_eq!(seen.len(), 16, "{seen:?}");
}

#[tokio::test]
async fn only_local_pages_are_admitted_by_default() {
    let server = Server::start(&[]);
    for origin in [LOCAL, "https://app.localhost", "http://127.0.0.1:3000", "http://[::1]"] {
        assert!(admits(&server, origin).await, "{origin}");
    }
    for origin in [FOREIGN, "http://localhost.example.com", "http://notlocalhost", "null"] {
        assert!(!admits(&server, origin).await, "{origin}");
    }
    server.create("s", TEXT).await;
    assert_eq!(server.get("s").await.header("vary"), Some("subscribe, version, parents, accept-events, origin"));
    server.post("s", TEXT, "x").header("origin", FOREIGN).await.fails(400, "ORIGIN_NOT_ALLOWED", "--cors-origin");
    server.post("s", TEXT, "x").header("origin", FOREIGN).header("sec-fetch-site", "same-origin").await.is(204);
}

#[tokio::test]
async fn a_domain_that_points_at_an_open_local_server_is_refused() {
    let status = async |flags: &[&str], host| Server::start(flags).get("s").header("host", host).await.status;
    for host in ["localhost:4437", "[::1]:4437", "streams", "host.docker.internal:4437"] {
        assert_eq!(status(&[], host).await, 404, "{host}");
    }
    for host in ["rebound.example.com:4437", "localhost.example.com.", "127.0.0.1.example.com"] {
        assert_eq!(status(&[], host).await, 400, "{host}");
    }
    assert_eq!(status(&["--allow-anonymous"], "a.example.com").await, 404);
    assert_eq!(status(&["--public-url", "https://a.example.com/base"], "a.example.com").await, 404);
}

#[tokio::test]
async fn flags_widen_and_narrow_the_origins() {
    assert!(admits(&Server::start(&["--allow-anonymous"]), FOREIGN).await);
    assert!(admits(&Server::start(&["--auth-token", "root"]), FOREIGN).await);
    let narrowed = Server::start(&["--allow-anonymous", "--cors-origin", "https://App.Example.com:443/"]);
    assert!(admits(&narrowed, FOREIGN).await && !admits(&narrowed, LOCAL).await);
}

#[tokio::test]
async fn a_preflight_allows_the_headers_that_a_page_adds() {
    let server = Server::start(&[]);
    let preflight =
        server.call("OPTIONS", "/anywhere").header("access-control-request-headers", "traceparent,stream-seq").await;
    let allowed: Vec<&str> = preflight.header("access-control-allow-headers").unwrap().split(", ").collect();
    assert!(allowed.contains(&"traceparent") && allowed.contains(&"stream-seq"));
}

#[tokio::test]
async fn a_page_can_read_a_refusal_that_comes_before_the_router() {
    let server = Server::start(&[]);
    for method in ["GET", "POST", "OPTIONS"] {
        let call = server.call(method, "s").header("host", "rebound.example.com").header("origin", LOCAL);
        let reply = call.await.is(400);
        assert_eq!(reply.header("access-control-allow-origin"), Some(LOCAL), "{method}");
        assert_eq!(reply.header("access-control-allow-methods"), None, "{method}");
    }
}

#[tokio::test]
async fn a_read_without_an_origin_may_be_cached_for_any_page() {
    let server = Server::start(&["--allow-anonymous"]);
    assert_eq!(server.put("s", TEXT).await.is(201).header("access-control-allow-origin"), None);
    assert_eq!(server.get("s").await.is(200).header("access-control-allow-origin"), Some("*"));
}
