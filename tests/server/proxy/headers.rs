//! The headers that are attached, stripped and reported.

use super::*;

const KEY: &str = "sk-the-providers-key";
const EMPTY: &str = "HTTP/1.1 204 No Content\r\n\r\n";

#[tokio::test]
async fn the_operators_key_reaches_the_upstream_and_nothing_else() {
    let (data, folder) = (DataDir::new(), DataDir::new());
    std::fs::write(folder.path("key"), "\u{FEFF}org-from-a-file\r\n").unwrap();
    let rules = format!(
        "http://127.0.0.1:*/allowed/** Authorization: Bearer {{env:KEY}},http://127.0.0.1:*/allowed/chat X-Beta: a, b\n\
         http://127.0.0.1:*/** X-Org: {{file:{}}}, http://127.0.0.1:*/allowed/other X-Other: no",
        folder.path("key").display()
    );
    let mut command = binary();
    command.args(FLAGS).args(["--log-level", "debug"]).env("KEY", KEY).env("DS_PROXY_HEADER", rules);
    let server = Server::spawn(&mut command, Some(&data));
    let echo = |status| format!("HTTP/1.1 {status}\r\nx-request-id: {KEY}\r\n\r\nthe key {KEY} ends in s");
    let masked = format!("the key {} ends in s", "*".repeat(KEY.len()));

    let theirs = |call: Call| call.header("upstream-authorization", "Bearer theirs").header("x-org", "theirs");
    let (created, head) = exchange(&server, theirs, echo("200 OK")).await;
    for line in [&format!("authorization: Bearer {KEY}\r\n"), "x-beta: a, b\r\n", "x-org: org-from-a-file\r\n"] {
        assert!(head.contains(line), "{head}");
    }
    assert!(!head.contains("theirs") && !head.contains("x-other"), "{head}");
    let (refused, _) = exchange(&server, |call| call, echo("401 No")).await;
    assert!(!format!("{:?} {:?}", created.headers, refused.headers).contains(KEY));
    assert_eq!(refused.text(), masked);
    assert_eq!(ending(&server, &url_of(&server, created)).await.1, masked.as_bytes());

    server.logs("status=502").await;
    assert!(!server.log().contains(KEY));
    server.stop();
    for file in ["", "log", "segments"].iter().flat_map(|folder| data.files(folder)) {
        assert!(memchr::memmem::find(&std::fs::read(file).unwrap(), KEY.as_bytes()).is_none());
    }
}

#[test]
fn a_bad_rule_is_refused_without_being_quoted() {
    for (rule, cause) in [
        (format!("Authorization: {KEY}"), "PATTERN NAME: VALUE"),
        (format!("https://*/** Authorization: {KEY}"), "must name a host"),
        (format!("https://a.example/** Host: {KEY}"), "concerns the connection"),
        (format!("https://a.example/** A B: {KEY}"), "name is not valid"),
        (format!("https://a.example/** A: {{env:{KEY}}}"), "not set"),
        (format!("https://a.example/** A: {{file:{KEY}}}"), "cannot be read"),
    ] {
        let line =
            refusal_to_start(&[&FLAGS[..], &["--auth-token", &"x".repeat(32), "--proxy-header", &rule]].concat());
        assert!(line.contains(cause) && !line.contains(KEY), "{line}");
    }
    assert!(!refusal_to_start(&["--proxy-header", "https://a.example/**", KEY]).contains(KEY));
}

#[tokio::test]
async fn split_cookies_are_joined_and_listed_headers_are_stripped() {
    let sent = |call: Call| {
        call.header("cookie", "a=1").header("cookie", "b=2").header("cf-access-jwt-assertion", "x").header("cfo", "y")
    };
    let mut server = start(&[]);
    server.client = http2_client();
    let (_, head) = exchange(&server, sent, EMPTY).await;
    assert!(head.contains("cookie: a=1; b=2\r\n") && head.matches("cookie").count() == 1 && head.contains("cf-access"));

    let (_, head) = exchange(&start(&["--proxy-strip-header", "Cookie, CF-*"]), sent, EMPTY).await;
    assert!(!head.contains("cookie") && !head.contains("cf-") && head.contains("cfo: y"), "{head}");
}

#[tokio::test]
async fn request_ids_and_rate_limits_are_reported_to_web_pages() {
    let server = start(&[]);
    let names = [
        "x-request-id",
        "request-id",
        "apim-request-id",
        "x-amzn-requestid",
        "x-ratelimit-remaining-tokens",
        "anthropic-ratelimit-requests-reset",
        "ratelimit",
        "retry-after-ms",
    ];
    let lines: String = names.iter().map(|name| format!("{name}: r1\r\n")).collect();
    for (status, expected) in [("200 OK", 201), ("429 Slow Down", 502)] {
        let response = format!("HTTP/1.1 {status}\r\n{lines}set-cookie: a=1\r\nx-huge-request-id: {:09999}\r\n\r\n", 1);
        let (reply, _) = exchange(&server, |call| call.header("origin", "https://app.example"), response).await;
        for name in names.map(|name| format!("upstream-{name}")) {
            assert_eq!((reply.status, reply.header(&name)), (expected, Some("r1")), "{name}");
            assert!(reply.header("access-control-expose-headers").unwrap().split(", ").any(|exposed| exposed == name));
        }
        assert!(!reply.headers.keys().any(|name| name.as_str().contains("cookie") || name.as_str().contains("huge")));
    }
}

#[tokio::test]
async fn a_partial_response_says_so_at_its_start_and_on_every_read() {
    let server = start(&[]);
    let (created, _) =
        exchange(&server, |call| call, "HTTP/1.1 206 Part\r\ncontent-range: bytes 0-1/9\r\n\r\nab").await;
    let labels = |reply: &Reply| {
        ["upstream-status", "upstream-content-range"].map(|name| reply.header(name).unwrap().to_owned())
    };
    assert_eq!(labels(&created), ["206", "bytes 0-1/9"]);
    let read = server.get(&url_of(&server, created)).await;
    assert_eq!(labels(&read), ["206", "bytes 0-1/9"]);
    assert!(read.header("access-control-expose-headers").unwrap().contains("upstream-content-range"));
}
