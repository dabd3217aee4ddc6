use crate::support::*;

#[tokio::test]
async fn a_recreated_stream_honours_neither_old_etags_nor_old_offsets() {
    for server in each_store(&[]) {
        server.put("s", TEXT).body("old").await.is(201);
        let old = server.get("s").await;
        server.delete("s").await;
        server.put("s", TEXT).body("new").await.is(201);
        assert_eq!(server.get("s").header("if-none-match", old.header("etag").unwrap()).await.is(200).text(), "new");
        server.get(&format!("s?offset={}", old.next())).await.fails(410, "OFFSET_OF_EARLIER_STREAM", "-1");
    }
}

#[tokio::test]
async fn an_offset_from_before_a_restart_of_the_memory_store_is_gone() {
    let old = Server::start(&[]).create("s", TEXT).await;
    let server = Server::start(&[]);
    server.create("s", TEXT).await;
    server.get(&format!("s?offset={old}")).await.is(410);
    let later = server.create("later", TEXT).await;
    server.get(&format!("s?offset={later}")).await.fails(400, "INVALID_OFFSET", "later stream");
}

#[tokio::test]
async fn an_etag_matches_as_intermediaries_pass_it_on() {
    let server = Server::start(&[]);
    server.put("s", TEXT).body("x").await.is(201);
    let etag = server.get("s").await.header("etag").unwrap().to_owned();
    for known in [etag.clone(), format!("W/{etag}"), format!("\"other\", {etag}"), "*".into()] {
        let reply = server.get("s").header("if-none-match", known).await.is(304);
        assert_eq!((reply.header("etag"), reply.header("content-length")), (Some(&*etag), None));
    }
}

#[tokio::test]
async fn a_full_page_gets_a_new_etag_once_more_data_follows_it() {
    let server = Server::start(&["--max-read", "4"]);
    server.put("s", TEXT).body("full").await.is(201);
    let before = server.get("s").await;
    server.append("s", TEXT, "more").await;
    let after = server.get("s").header("if-none-match", before.header("etag").unwrap()).await.is(200);
    assert_eq!((after.text().as_str(), after.header("stream-up-to-date")), ("full", None));
}

#[tokio::test]
async fn empty_reads_and_errors_are_not_cached_and_cursors_always_advance() {
    let server = Server::start(&["--long-poll-timeout", "10ms"]);
    let tail = server.put("s", TEXT).body("x").await.next();
    assert_eq!(server.get("s").await.header("cache-control"), Some("public, max-age=60, stale-while-revalidate=300"));
    for target in [&format!("s?offset={tail}"), "s?offset=now", "missing"] {
        assert_eq!(server.get(target).await.header("cache-control"), Some("no-store"));
    }
    let mut cursor = 0;
    for _ in 0..5 {
        let reply = server.get(&format!("s?offset={tail}&live=long-poll&cursor={cursor}")).await.is(204);
        assert_eq!(reply.header("cache-control"), Some("no-store"));
        let advanced: u64 = reply.header("stream-cursor").unwrap().parse().unwrap();
        assert!(advanced > cursor);
        cursor = advanced;
    }
}

#[tokio::test]
async fn no_cached_copy_outlives_its_stream() {
    let server = Server::start(&[]);
    server.put("s", TEXT).header("stream-ttl", "50").body("x").await.is(201);
    let reply = server.get("s").await;
    let seconds = reply.header("cache-control").unwrap().split(", ").filter_map(|part| part.split_once('='));
    assert!((1..=50).contains(&seconds.map(|(_, seconds)| seconds.parse::<u64>().unwrap()).sum::<u64>()));
}

#[tokio::test]
async fn every_answer_that_needed_a_credential_is_private() {
    let server = Server::start(&["--auth-token", "root", "--public-read", "open", "--long-poll-timeout", "10ms"]);
    for name in ["s", "open"] {
        server.put(name, TEXT).bearer("root").body("x").await.is(201);
    }
    let is_private = async |call: Call| {
        let headers = call.start().await.unwrap().headers().clone();
        headers.get("cache-control").is_some_and(|directives| directives.to_str().unwrap().contains("private"))
    };
    for (name, expected) in [("s", true), ("open", false)] {
        let queries = ["", "last=1", "offset=now", "offset=now&live=long-poll", "offset=-1&live=sse", "offset=bad"];
        let reads = queries.map(|query| server.get(&format!("{name}?{query}")));
        let overlays = [("subscribe", "true"), ("accept-events", "\"prep\"")]
            .map(|(key, value)| server.get(name).header(key, value));
        for (number, call) in reads.into_iter().chain(overlays).chain([server.head(name)]).enumerate() {
            assert_eq!(is_private(call.bearer("root")).await, expected, "{name} {number}");
        }
    }
    for target in ["missing", "__ds/streams", "__ds/subscriptions/none", "/metrics"] {
        assert!(
            is_private(server.get(target).bearer("root")).await && is_private(server.get(target)).await,
            "{target}"
        );
    }
    assert!(!is_private(server.get("__ds/jwks.json")).await);
}
