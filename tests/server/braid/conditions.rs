//! What a write can demand, or ask for, beside its edit.

use super::digest;
use crate::support::*;

#[tokio::test]
async fn a_write_happens_only_if_the_document_has_the_etag_that_it_names() {
    for server in each_store(&[]) {
        let create = || server.put("d", JSON).version("1").header("if-none-match", "*").body("{}");
        server.put("d", JSON).version("1").header("if-match", "*").body("{}").await.is(412);
        let first = create().await.is(200).header("etag").unwrap().to_owned();
        create().await.fails(412, "PRECONDITION_FAILED", "read it again");
        assert_eq!(server.get("d").await.header("etag"), Some(&*first));

        let merge =
            || server.call("PATCH", "d").header("content-type", "application/merge-patch+json").body(r#"{"a":1}"#);
        let second = merge().header("if-match", format!("\"other\", {first}")).await.is(200);
        for call in [merge(), server.put("d", JSON).body("1"), server.patch("d", "json .b", "2")] {
            call.header("if-match", &first).await.is(412);
        }
        server.put("d", JSON).header("if-none-match", "*").body("1").await.is(412);
        assert_eq!(server.read("d").await, r#"{"a":1}"#);
        server.put("d", JSON).header("if-match", second.header("etag").unwrap()).body("2").await.is(200);
        server.call("DELETE", "d").header("if-match", &first).await.fails(400, "INVALID_HEADER", "not supported");
        server.put("s", TEXT).header("if-none-match", "*").await.fails(400, "INVALID_HEADER", "not supported");
    }
}

#[tokio::test]
async fn a_write_with_a_wrong_digest_stores_nothing() {
    let server = Server::start(&[]);
    server.create_document("d", JSON, "{}").await;
    server.put("m", TEXT).merging("simpleton", "a").version("a-1").body("ab").await.is(200);
    server.put("m", TEXT).merging("simpleton", "a").body("abc").await.is(200);
    server.put("s", TEXT).body("a").await.is(201);
    server.put("j", JSON).body("1").await.is(201);
    let operations = r#"[{"op":"add","path":"/c","value":3}]"#;
    let json_patch =
        || server.call("PATCH", "d").header("content-type", "application/json-patch+json").body(operations);
    let concurrent = || server.patch("m", "text [0:0]", "<").version("b-0").parent("a-1");
    let cases: [(&str, &dyn Fn() -> Call, &str, &str); 10] = [
        ("d", &|| server.put("d", JSON).body("{ \"a\":1 }"), "repr-digest", "{ \"a\":1 }"),
        ("d", &|| server.patch("d", "json .b", "2"), "repr-digest", r#"{"a":1,"b":2}"#),
        ("d", &|| server.patch("d", "json .b", "2"), "content-digest", "2"),
        ("d", &json_patch, "repr-digest", r#"{"a":1,"b":2,"c":3}"#),
        ("d", &json_patch, "repr-digest", operations),
        ("m", &concurrent, "repr-digest", "<ab"),
        ("s", &|| server.post("s", TEXT, "b"), "repr-digest", "b"),
        ("s", &|| server.patch("s", "bytes -0", "c"), "repr-digest", "abc"),
        ("j", &|| server.patch("j", "json [-0:-0]", "[2]"), "repr-digest", "[1,2]"),
        ("new", &|| server.put("new", TEXT).version("1").body("a"), "repr-digest", "a"),
    ];
    for (name, call, header, covered) in cases {
        let before = server.get(name).await;
        call().header(header, digest("other")).await.fails(400, "WRONG_DIGEST", "nothing was stored");
        let after = server.get(name).await;
        assert_eq!((after.header("etag"), &after.body), (before.header("etag"), &before.body));
        let reply = call().header(header, format!("md5=:AAAA:, {}", digest(covered))).await;
        assert!(reply.status < 300, "{covered}: {}", reply.text());
    }
    assert_eq!(server.read("m").await, "<abc");
    server.patch("m", "text [0:0]", "x").merging("simpleton", "c").header("repr-digest", digest("other")).await.is(550);
    server.post("s", TEXT, "b").header("repr-digest", "sha-256=abc").await.fails(400, "INVALID_HEADER", "BASE64");
}

#[tokio::test]
async fn a_later_update_changes_the_lifetime_if_its_writer_may_do_that() {
    let server = Server::start(&["--jwt-secret", JWT_SECRET]);
    let (writer, owner) = (mint("write:**"), mint("read:** write:** admin:**"));
    let put =
        |token: &str, ttl: &str| server.put("d", TEXT).version(ttl).header("stream-ttl", ttl).bearer(token).body("a");
    let ttl = async || server.head("d").bearer(&owner).await.is(200).header("stream-ttl").map(String::from);
    put(&writer, "600").await.is(200);
    put(&writer, "600").await.is(200);
    put(&writer, "700").await.is(403);
    put(&owner, "700").parent("stale").await.is(409);
    assert_eq!(ttl().await.as_deref(), Some("600"));
    put(&owner, "700").await.is(200);
    assert_eq!(ttl().await.as_deref(), Some("700"));
    put(&owner, "none").await.is(200);
    assert_eq!(ttl().await, None);
}

#[tokio::test]
async fn the_version_of_another_api_is_ignored_and_an_unknown_version_type_is_refused() {
    let server = Server::start(&[]);
    server.put("s", TEXT).header("version", "2021-07-28").body("a").await.is(201);
    server.create_document("d", TEXT, "a").await;
    for (name, version) in [("s", "2021-07-28"), ("s", "v2"), ("d", "2021-07-28")] {
        assert_eq!(server.get(name).header("version", version).await.is(200).text(), "a");
        server.head(name).header("version", version).await.is(200);
    }
    server.get("d").header("version", "1").await.fails(400, "INVALID_HEADER", "quoted");
    let put = |version_type| server.put("new", TEXT).header("version-type", version_type).body("a");
    put("git").await.fails(400, "UNSUPPORTED_VERSION_TYPE", "\"git\"");
    server.head("new").await.is(404);
    put("relative-wallclock").await.is(200);
}

#[tokio::test]
async fn a_body_that_only_looks_like_a_patch_must_match_its_digest() {
    let (server, patch_type) = (Server::start(&[]), "application/merge-patch+json");
    server.create("s", patch_type).await;
    server.post("s", patch_type, "{}").header("repr-digest", digest("other")).await.fails(400, "WRONG_DIGEST", "");
    let tail = server.post("s", patch_type, "{}").header("repr-digest", digest("{}")).await.is(204).next();
    let snapshot = || server.put(&format!("s?offset={tail}_snapshot"), patch_type).body("{}");
    snapshot().header("repr-digest", digest("other")).await.fails(400, "WRONG_DIGEST", "");
    snapshot().header("repr-digest", digest("{}")).await.is(201);
    assert_eq!(server.read("s").await, "{}");
}

#[tokio::test]
async fn a_digest_does_not_let_a_writer_guess_what_it_may_not_read() {
    let server = Server::start(&["--jwt-secret", JWT_SECRET]);
    let writer = mint("write:**");
    server.put("s", TEXT).bearer(&writer).body("a").await.is(201);
    let append = |covered| server.patch("s", "bytes -0", "b").bearer(&writer).header("repr-digest", digest(covered));
    for guess in ["ab", "xb"] {
        append(guess).await.is(403);
    }
    append("b").await.is(200);
}
